"""rl-zoo patches Gymnasium, so it runs in processes of its own."""

import re
from pathlib import Path

import pytest
import yaml
from helpers import ROOT, run_python

from sb3_youla.common.env_access import traced_loop
from sb3_youla.experiments.recipes import Recipe

FILES = sorted((ROOT / "zoo_configs").rglob("*.yml"))
ENTRIES = [(path, env_id) for path in FILES for env_id in yaml.safe_load(path.read_text()) if env_id.endswith("-v0")]
#: Runs many command lines in one interpreter, as `python -m` would.
RUN_ALL = """
import runpy, sys
for line in sys.argv[1:]:
    module, *sys.argv[1:] = line.split("|")
    try:
        runpy.run_module(module, run_name="__main__")
    except SystemExit as end:
        assert not end.code, line
"""


@pytest.mark.slow
def test_every_shipped_entry_trains_and_plays_in_the_zoo():
    lines = []
    for k, (path, env_id) in enumerate(ENTRIES):
        algo, settings = (recipe := Recipe.read(env_id, config=path)).algo, recipe.settings
        length = max(traced_loop(env_id).n_steps, settings.get("env_kwargs", {}).get("episode_length", 0))
        common = f"--algo|{algo}|--env|{env_id}|-f|logs{k}"
        launcher = "sb3_youla|zoo|{}" if algo.startswith("youla") else "rl_zoo3.{}|--gym-packages|sb3_youla"
        lighter = {"ars": "|-params|n_delta:2|n_eval_episodes:1", "ppo": "|-params|n_epochs:1"}.get(algo[:3], "")
        n = 6400 if "ppo" in algo else 1  # a whole rollout, or the zoo's linear schedule would turn negative
        lines.append(f"{launcher.format('train')}|{common}|-conf|{path}|-n|{n}|--eval-freq|-1|--seed|0{lighter}")
        lines.append(f"{launcher.format('enjoy')}|{common}|-n|{length}|--no-render")
    stock_first = sorted(lines, key=lambda line: line.startswith("sb3_youla"))
    assert run_python("-c", RUN_ALL, *stock_first).count("Mean reward:") == len(ENTRIES) >= 22


@pytest.mark.slow
def test_search_progress_bar_callbacks_and_rendering():
    Path("mine.yml").write_text(
        "MagSusp-v0:\n  policy: sb3_youla.YoulaRENPolicy\n  n_timesteps: 320000\n  callback:\n"
        "    - sb3_youla.RobustnessCallback: {every: 1000000, n_episodes: 8}\n"
        "    - sb3_youla.CertificateCallback: {lower_bound: false}\n"
    )
    start = "sb3_youla|zoo|train|--env|MagSusp-v0|--seed|0"
    search = "-optimize|--n-trials|2|--n-evaluations|2|--no-optim-plots|-n|400000"
    printed = run_python(
        "-c",
        RUN_ALL,
        f"{start}|-conf|mine.yml|-P",
        "sb3_youla|zoo|enjoy|--algo|youla_ars|--env|MagSusp-v0|-n|3",
        f"{start}|--algo|youla_ars|{search}",
        f"{start}|--algo|youla_apg|{search}",
    )
    assert "critical_size" in printed
    assert "100%" in printed
    assert len(re.findall(r"Value:  -\d", printed)) == 2


@pytest.mark.parametrize(
    ("env_id", "config", "rate", "sigma"),
    [
        ("MagSuspFeedback-v0", "feedback_lstm", 0.01, 0.01),
        ("MagSusp-v0", "youla_gren_2000", 0.005, 0.01),
        ("MagSusp-v0", "youla_gren_250", 0.005, 0.05),
        ("RotaryPendulum-v0", "youla_ren", 0.01, 0.05),
    ],
)
def test_rows_of_the_papers_table(env_id, config, rate, sigma):
    recipe = Recipe.read(env_id, config=f"paper/{config}")
    model = recipe.make_model(0)
    assert (model.learning_rate, model.delta_std, recipe.n_timesteps) == (rate, sigma, 9375 * 32 * 50 * 100)


@pytest.mark.slow
def test_gym_packages_register_the_env_before_it_is_looked_up():
    Path("lag.py").write_text(
        "import youla_envs as ye\nye.register_task('Lag-v0', ye.linear_task(([[0.8]], [[0.2]], [[1.0]]), dt=0.5))\n"
    )
    common = "--algo|youla_apg|--env|Lag-v0|--gym-packages|lag"
    printed = run_python(
        "-c",
        RUN_ALL,
        f"sb3_youla|zoo|train|{common}|-n|1|--eval-freq|-1",
        f"sb3_youla|zoo|enjoy|{common}|-n|100|--no-render",
    )
    assert "Mean reward:" in printed
