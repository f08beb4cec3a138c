"""No title above a table changes which column is which, and a note knows its kind."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from helpers import heater

import sb3_youla as sy
from sb3_youla.logs.notes import Kind

HEADERS = "Time", "Room temperature", "Valve", "Level", "Flow"


@pytest.mark.parametrize("title", ["Run 7", "Run 7 of 12", "7", "Rig 2, 14.5 bar", "2026-03-01 12:00", "Gains: 1; 2"])
@pytest.mark.parametrize("delimiter", ["\t", ",", ";", "|"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_title_with_numbers_moves_no_column(title, delimiter, encoding):
    columns = np.random.default_rng(0).uniform(0, 1, (4, 40)).round(3)
    rows = [delimiter.join(map(str, row)) for row in zip(np.arange(40) / 10, *columns, strict=True)]
    Path("log.txt").write_text("\n".join([title, delimiter.join(HEADERS), *rows]) + "\n", encoding=encoding)
    log = sy.read_log("log.txt", heater(), inputs="Valve", measurements="Level")
    np.testing.assert_array_equal(np.hstack([log.u, log.y]).T, columns[1:3])


def test_a_note_is_text_and_keeps_its_kind():
    t = np.append(np.arange(50), np.arange(60, 110)) / 10
    log = sy.Log(np.zeros(100), np.append(np.nan, np.zeros(99)), t)
    for notes in (log.notes, pickle.loads(pickle.dumps(log)).notes):
        assert [(note.split()[1], note.kind) for note in notes] == [("time", Kind.TIME), ("is", Kind.ROWS)]
