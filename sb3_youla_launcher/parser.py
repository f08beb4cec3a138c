"""The commands and their options."""

import argparse
import importlib
import os
import re
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


class _Parser(argparse.ArgumentParser):
    """A parser that takes -2e-05 and -inf for values. By itself, argparse takes them for flags."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")


def make_parser() -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = _Parser(
        prog="sb3-youla", description="Improve a working controller by reinforcement learning, with a Youla-REN."
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for add in (
        add_improve,
        add_identify,
        add_fit,
        add_train,
        add_evaluate,
        add_replay,
        add_export,
        add_compare,
        add_sweep,
        add_zoo,
    ):
        add(commands)
    return parser


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        print(parser.prog, importlib.import_module("importlib.metadata").version("sb3-youla"))
        parser.exit()


def _run(module: str, function: str, arguments: argparse.Namespace) -> int | None:
    return getattr(importlib.import_module(f"sb3_youla.cli.{module}"), function)(arguments)


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model zip, a policy file, or the folder of a run")
    parser.add_argument("--env", help="the env's id, module:id or a fit file (default: the env that it was trained on)")


def _add_log_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("logs", type=Path, nargs="+", metavar="LOG", help="a text, .xlsx or .mat file")
    _add_column_arguments(parser)


def _add_column_arguments(parser: argparse.ArgumentParser) -> None:
    columns = parser.add_argument_group("columns", "By header or by letter. By default, those with the task's labels.")
    for signal in ("inputs", "measurements", "setpoints", "disturbances"):
        columns.add_argument(f"--{signal}", nargs="+", metavar="COLUMN")
    columns.add_argument("--time", metavar="COLUMN")
    columns.add_argument(
        "--dt", type=float, help="the sample time in seconds, in place of a time column; with --time, resample to it"
    )
    columns.add_argument("--sheet", help="of a workbook that has several")
    columns.add_argument(
        "--scale", type=_scale, action="append", metavar="COLUMN=FACTOR", help="to the task's unit; may be repeated"
    )


def _scale(text: str) -> tuple[str, float]:
    column, _, factor = text.rpartition("=")
    with suppress(ValueError):
        if column:
            return column, float(factor)
    raise argparse.ArgumentTypeError(f"write COLUMN=FACTOR, as in level=0.01, not {text!r}")


def _ceiling(text: str) -> tuple[str, float | None]:
    name, _, factor = text.partition("=")
    try:
        return name, None if factor.lower() == "none" else float(factor)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write NAME=FACTOR or NAME=none, as in travel=3, not {text!r}") from None


def _free(text: str) -> tuple[str, tuple[float, float] | None]:
    name, has_bounds, bounds = text.partition("=")
    low, _, high = bounds.partition(":")
    try:
        return name, (float(low), float(high)) if has_bounds else None
    except ValueError:
        raise argparse.ArgumentTypeError(f"write NAME or NAME=LOW:HIGH, as in offset=-1:1, not {text!r}") from None


def _pid_setting(text: str) -> float | tuple[str, Any]:
    """Read a number, or NAME=VALUE."""
    name, is_named, value = text.rpartition("=")
    words = {"yes": True, "true": True, "no": False, "false": False}
    try:
        return (name, float(value)) if is_named else float(value)
    except ValueError:
        if not is_named:
            raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor NAME=VALUE, such as ti=30") from None
        return name, words.get(value.lower(), value)


def _add_pid(parser: argparse.ArgumentParser, default: str = "") -> None:
    parser.add_argument(
        "--pid",
        nargs="+",
        type=_pid_setting,
        action="append",
        required=not default,
        metavar="SETTING",
        help="KP, KI per second, and KD; or the maker's settings, such as band=40 ti=2 time_unit=min "
        f"anti_windup=clamp; once for each loop{default}",
    )


def add_improve(commands: Commands) -> None:
    parser = commands.add_parser("improve", help="improve a PID on an FMU or on any Gymnasium env, with no equations")
    parser.add_argument("env", metavar="ENV", help="an FMU for co-simulation; or an env's id, or module:id")
    _add_pid(parser)
    parser.add_argument("--dt", type=float, help="the sample time in seconds (default: the env's attribute dt)")
    each_loop: dict[str, Any] = {"type": float, "action": "append", "nargs": 2, "metavar": ("LOW", "HIGH")}
    fmu = parser.add_argument_group("an FMU", "Input i is that of the PID on output i.")
    fmu.add_argument("--inputs", nargs="+", metavar="NAME")
    fmu.add_argument("--outputs", nargs="+", metavar="NAME")
    fmu.add_argument("--setpoint-range", help="of the setpoint's steps; once for all loops, or for each", **each_loop)
    fmu.add_argument("--limits", help="of the input (default: the FMU's min and max)", **each_loop)
    fmu.add_argument("--measurement-noise", type=float, help="the standard deviation of your sensor's (default: 0)")
    fmu.add_argument(
        "--hold",
        type=float,
        nargs=2,
        metavar=("SHORTEST", "LONGEST"),
        help="seconds between steps (default: a third to half of an episode)",
    )
    env = parser.add_argument_group("a Gymnasium env", "Entries of its observation, counted from 0.")
    env.add_argument("--measurements", type=int, nargs="+", metavar="ENTRY", help="default: all but the setpoints")
    env.add_argument("--setpoints", type=int, nargs="+", metavar="ENTRY")
    parser.add_argument("--budget", type=int, default=10_000, help="the most steps of the env (default: 10000)")
    parser.add_argument("--episode-length", type=int, help="in samples (default: at most a 25th of the budget)")
    parser.add_argument("--dither", type=float, nargs="+", help="its size (default: from each input's motion)")
    parser.add_argument("--margin-share", type=float, default=0.5, metavar="SHARE", help="to prove (default: 0.5)")
    parser.add_argument("--timesteps", "-n", type=float, help="steps of the fitted model to train for")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--out", type=Path, help="a folder for the results; an interrupted one goes on (default: runs/ENV_N)"
    )
    parser.set_defaults(run=partial(_run, "improve", "run"))


def add_identify(commands: Commands) -> None:
    parser = commands.add_parser("identify", help="make a task from a log and a PID's gains, with no equations")
    _add_log_arguments(parser)
    each_loop: dict[str, Any] = {"type": float, "action": "append"}
    _add_pid(parser, " (default: estimated from the log)")
    parser.add_argument("--period", type=float, help="of the controller, in seconds (default: that of the log)")
    parser.add_argument(
        "--check-gains",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="against the log; not if more than the PID has acted in it, such as a learned controller",
    )
    parser.add_argument("--limits", nargs=2, metavar=("LOW", "HIGH"), help="of the input", **each_loop)
    parser.add_argument("--linear", action="store_true", help="leave out any curves")
    parser.add_argument("--effort", type=float, default=1.0, help="more gives a calmer input (default: 1)")
    work = parser.add_argument_group("the work to train for", "By default, as the log shows it.")
    work.add_argument("--setpoint-range", nargs=2, metavar=("LOW", "HIGH"), **each_loop)
    work.add_argument("--hold", type=float, nargs=2, metavar=("SHORTEST", "LONGEST"), help="seconds between steps")
    work.add_argument("--load", type=float, help="the largest unknown load, in the input's unit")
    work.add_argument("--measurement-noise", type=float, help="its standard deviation")
    work.add_argument("--episode-length", type=int, help="in samples")
    parser.add_argument("--out", type=Path, default=Path("fit.json"), help="default: fit.json, with fit.png beside it")
    parser.set_defaults(run=partial(_run, "logs", "identify"))


def add_fit(commands: Commands) -> None:
    parser = commands.add_parser("fit", help="fit a task's parameters to measured logs")
    parser.add_argument("env_id", metavar="ENV_ID", help="such as MagSusp-v0, or module:id for your own")
    _add_log_arguments(parser)
    parser.add_argument(
        "--free", type=_free, nargs="+", default=[], metavar="NAME", help="the parameters to fit; or NAME=LOW:HIGH"
    )
    parser.add_argument(
        "--method",
        choices=("prediction", "simulation"),
        default="prediction",
        help="lower the error one step ahead (default), or that of a free run",
    )
    parser.add_argument("--out", type=Path, default=Path("fit.json"), help="default: fit.json, with fit.png beside it")
    parser.set_defaults(run=partial(_run, "logs", "fit"))


def add_replay(commands: Commands) -> None:
    parser = commands.add_parser("replay", help="the model's error, Q's correction and the guard on a measured log")
    parser.add_argument("model", metavar="MODEL", help="a model zip, a policy file, the folder of a run, or a fit file")
    _add_log_arguments(parser)
    parser.add_argument("--env", help="the env's id, module:id or a fit file (default: the env of MODEL)")
    parser.add_argument("--guard", action=argparse.BooleanOptionalAction, help="default: as for export")
    parser.add_argument("--insist", action="store_true", help="replay a policy that learned in another loop")
    parser.add_argument("--figure", type=Path, help="where to draw it (default: replay.png beside MODEL)")
    parser.set_defaults(run=partial(_run, "logs", "replay"))


def add_compare(commands: Commands) -> None:
    parser = commands.add_parser("compare", help="whether a new controller has helped, from a log before and one after")
    parser.add_argument("model", metavar="MODEL", help="a model zip, a policy file, the folder of a run, or a fit file")
    parser.add_argument("before", type=Path, metavar="BEFORE", help="the log under the earlier controller")
    parser.add_argument("after", type=Path, metavar="AFTER", help="the log under the new one")
    _add_column_arguments(parser)
    parser.add_argument("--env", help="the env's id, module:id or a fit file (default: the env of MODEL)")
    parser.set_defaults(run=partial(_run, "logs", "compare"))


def add_train(commands: Commands) -> None:
    parser = commands.add_parser("train", help="train a policy, and compare it with the base controller")
    parser.add_argument("env_id", metavar="ENV_ID", help="such as MagSusp-v0, module:id, or the fit file of identify")
    parser.add_argument("--config", help="an rl-zoo file, or a shipped one such as paper/youla_ren")
    parser.add_argument(
        "--algo",
        help="one of youla_ars, youla_apg, ars, ppo_lstm, ppo (default: the best for the env, or by a short trial)",
    )
    parser.add_argument("--gamma", type=float, help="the Lipschitz bound of the REN (not a discount factor)")
    parser.add_argument(
        "--margin-share",
        type=float,
        nargs="+",
        metavar="SHARE",
        help="the share of your controller's margins to prove, or 0 for none; with several, each is trained and all "
        "are compared (default: 0.5 for a task without settings of its own)",
    )
    parser.add_argument(
        "--correction",
        choices=("input", "setpoint"),
        help="where it enters (default: at the setpoint if the base law has limits inside, or else at the input)",
    )
    response = parser.add_mutually_exclusive_group()
    response.add_argument(
        "--ceiling",
        type=_ceiling,
        action="append",
        metavar="NAME=FACTOR",
        help="how many times the base's settling, error, overshoot, limits or travel it may have, or none; may be "
        "repeated (default: 1, and 2 for travel)",
    )
    response.add_argument("--no-keep-response", action="store_true", help="lower the cost alone, without ceilings")
    parser.add_argument("--seed", type=int, help="default: 0, or that of the resumed model")
    parser.add_argument("--timesteps", "-n", type=float, help="env steps to train for, in place of the config's")
    parser.add_argument("--resume", metavar="MODEL", help="go on from a run's folder, a model zip or a policy file")
    parser.add_argument("--fit", type=Path, metavar="FILE", help="train on the plant of this file from sb3-youla fit")
    parser.add_argument("--tune", action="store_true", help="retune the base law's gains first, and learn on top")
    parser.add_argument("--out", type=Path, help="a folder for the results (default: runs/ENV_ID_N)")
    parser.set_defaults(run=partial(_run, "train", "train"))


def add_evaluate(commands: Commands) -> None:
    parser = commands.add_parser(
        "evaluate", help="cost, response, margins, certificate, attack curve and critical attack size"
    )
    add_model_arguments(parser)
    parser.add_argument(
        "--episodes", type=int, default=1000, help="for the cost; attacks use up to 100 (default: 1000)"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--iterations", type=int, help="for the stepwise attack in place of the strongest; 1 is the paper's"
    )
    parser.add_argument(
        "--figure",
        type=Path,
        help="where to draw the attack curve, with the other figures next to it (default: beside the model)",
    )
    parser.add_argument("--json", action="store_true", help="print JSON, with null for what is infinite or unknown")
    parser.set_defaults(run=partial(_run, "evaluate", "run"))


def add_export(commands: Commands) -> None:
    parser = commands.add_parser("export", help="write the controller as C or as an FMU, or the network as ONNX")
    add_model_arguments(parser)
    parser.add_argument("--format", choices=("c", "fmu", "onnx"), default="c")
    parser.add_argument(
        "--form",
        choices=("controller", "setpoint"),
        default="controller",
        help="the whole controller (default), or a block that only hands your own controller a setpoint",
    )
    block = parser.add_argument_group("the setpoint form", "Once for all setpoints, or once for each.")
    block.add_argument("--largest-correction", type=float, action="append", metavar="SIZE")
    block.add_argument("--setpoint-limits", type=float, action="append", nargs=2, metavar=("LOW", "HIGH"))
    parser.add_argument("--out", type=Path, default=Path("export"), help="a folder (default: export)")
    parser.add_argument("--name", default="controller", help="of the files and the C functions (default: controller)")
    parser.add_argument("--dtype", choices=("float", "double"), help="default: float for C, and double for an FMU")
    parser.add_argument(
        "--guard",
        action=argparse.BooleanOptionalAction,
        help="fall back to the base controller under large errors (default: if trained with keep_margins)",
    )
    parser.add_argument(
        "--insist",
        action="store_true",
        help="export a policy that learned in another loop, or on a model in grave doubt",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace files of these names, and keep no backup")
    parser.set_defaults(run=partial(_run, "export", "run"))


def add_sweep(commands: Commands) -> None:
    general = commands.add_parser("sweep", help="train and compare models over gamma and seeds")
    general.add_argument("config", type=Path, metavar="CONFIG", help="a sweep file; see docs/experiments.md")
    general.set_defaults(run=partial(_run, "sweeps", "sweep"))
    paper = commands.add_parser("reproduce", help="run the study of the paper")
    paper.add_argument("--quick", action="store_true", help="one seed, 2%% of the training and few test starts")
    paper.add_argument("--seeds", type=int, help="how many (default: 6, or 1 with --quick)")
    paper.add_argument(
        "--reference",
        default=os.environ.get("SB3_YOULA_REFERENCE") or None,
        help="a folder with the paper's test starts (default: $SB3_YOULA_REFERENCE, or else random starts)",
    )
    paper.set_defaults(run=partial(_run, "sweeps", "reproduce"))
    for parser in (general, paper):
        parser.add_argument("--out", type=Path, help="the folder of the results; an earlier one is resumed")
        where = parser.add_mutually_exclusive_group()
        where.add_argument("--workers", type=int, help="local processes (default: one for each CPU)")
        where.add_argument("--scheduler", metavar="ADDRESS", help="of a dask.distributed cluster")


def add_zoo(commands: Commands) -> None:
    parser = commands.add_parser("zoo", help="run rl-zoo's train or enjoy, with youla_ars and youla_apg registered")
    parser.add_argument("script", choices=("train", "enjoy"), help="for an Optuna search, pass -optimize to train")
    parser.add_argument("rest", nargs=argparse.REMAINDER, help="rl-zoo's own arguments")
    parser.set_defaults(run=partial(_run, "zoo", "run"))
