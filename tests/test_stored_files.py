"""What a release wrote opens whole, and does what it did there. `stored.py` made the files."""

import json
import shutil

import numpy as np
import pytest
from helpers import ROOT, CController
from stored import LOOPS, MODELS, guard_of, inputs_through_faults, resumed_weights

import sb3_youla as sy
from sb3_youla.experiments.plans import sweep_runs
from sb3_youla.experiments.sweep import run_sweep

FOLDER = ROOT / "tests/data/released/47968ce"
RESULTS = json.loads((FOLDER / "results.json").read_text())


@pytest.mark.parametrize("name", MODELS)
def test_a_model_goes_on_learning_as_it_would_have(name):
    np.testing.assert_allclose(resumed_weights(FOLDER / name), RESULTS[name], atol=2e-4)


@pytest.mark.parametrize("name", LOOPS)
def test_a_policy_fits_its_loop_and_gives_the_same_inputs_through_faults(name):
    make_task, level = LOOPS[name]
    task = make_task()
    policy = sy.load_policy(FOLDER / name)
    assert sy.evaluate(policy, task, 4).mean_cost == pytest.approx(RESULTS[name]["cost"], rel=1e-6)
    guard = guard_of(policy, task)
    expected_inputs, expected_reasons = zip(*RESULTS[name]["steps"], strict=True)
    # What the integrators get as Q is dropped has been mended since. So inputs differ from then until the reset.
    is_dropped = np.array([reason not in (None, "starting", "range") for reason in expected_reasons])
    is_as_before = ~np.concatenate([np.logical_or.accumulate(part) for part in np.split(is_dropped, [100])])
    assert is_as_before.sum() > 80
    for controller in (sy.Controller(policy, task, guard), CController(policy, task, "double", guard=guard)):
        inputs, reasons = zip(*inputs_through_faults(controller, level), strict=True)
        assert reasons == expected_reasons
        np.testing.assert_allclose(np.array(inputs)[is_as_before], np.array(expected_inputs)[is_as_before], 1e-5, 1e-5)


def test_a_fit_file_is_the_same_env():
    assert sy.evaluate(None, str(FOLDER / "fit.json"), 4).mean_cost == pytest.approx(RESULTS["fit.json"], rel=1e-6)


def test_a_sweep_is_whole():
    shutil.copytree(FOLDER / "sweep", "old")
    lines = []
    run_sweep(sweep_runs(ROOT / "tests/data/sweep_v2/sweep.yml"), "old", report=lines.append)
    assert lines == ["2 of 2 runs are already done."]
