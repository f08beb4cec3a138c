"""What is unusual about a log or a model, in words and by its kind."""

import warnings
from collections.abc import Iterable
from enum import Enum
from typing import Self

from youla_envs.modelling.doubts import Doubt


class Kind(Enum):
    ROWS = "the log's rows and columns"
    LOADS = "the disturbances that it lacks"
    TIME = "its time"
    GAINS = "the user's gains"
    VALUES = "how well it pins the model's numbers down"
    FORM = "what the model misses"


class Note(str):
    """A sentence for the user. Code goes by its `kind`, and never by its words.

    :ivar doubt: If it is a doubt on the model, which must reach whoever deploys what learned on that.
    """

    kind: Kind
    doubt: Doubt | None

    def __new__(cls, text: str, kind: Kind = Kind.ROWS) -> Self:
        note = super().__new__(cls, text)
        note.kind = getattr(text, "kind", kind)
        note.doubt = getattr(text, "doubt", None)
        return note

    @classmethod
    def of(cls, doubt: Doubt, kind: Kind) -> Self:
        note = cls(doubt.text, kind)
        note.doubt = doubt
        return note


def as_notes(texts: Iterable[str | None], kind: Kind = Kind.ROWS) -> list[Note]:
    """Give a `kind` to those of the texts that have none yet. None is no note."""
    return [Note(text, kind) for text in texts if text]


def doubts_among(notes: Iterable[Note]) -> list[Doubt]:
    return [note.doubt for note in notes if note.doubt]


def about(kind: Kind, notes: Iterable[Note]) -> str:
    return " ".join(note for note in notes if note.kind is kind)


def announced(notes: Iterable[str | None]) -> tuple[Note, ...]:
    """Raise each note as a warning to the caller of a public function, and return them for its result."""
    found = tuple(as_notes(notes))
    for note in found:
        warnings.warn(str(note), stacklevel=4)
    return found
