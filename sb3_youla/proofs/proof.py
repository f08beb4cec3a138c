"""Checks on a policy's actual numbers that its loop tolerates the error that it was designed for."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sb3_youla.linear.rest import NotLinearisable
from sb3_youla.nets.filtered import FilteredREN
from sb3_youla.nets.inequality import Inequality
from sb3_youla.proofs.design import Design, over_window, proved_multiple
from sb3_youla.proofs.error_bounds import Share
from sb3_youla.proofs.points import NO_REST, Points, base_points, trained_points
from youla_envs.loop.closed_loop import ClosedLoop


@dataclass(frozen=True)
class LoopProof:
    """What is proved about a closed loop, near its points of rest and while no input is at a limit.

    :ivar holds: Whether all that `margin_share` or `model_error` asked for is proved.
    :ivar share: The loop tolerates this share of any error at the plant's input that the user's own controller is
        sure to tolerate. It is at most `margin_share`. None if nothing is proved.
    :ivar statement: All of it in words, with its limits.
    :ivar checked: The operating points at which that was checked. `left_out` says why the others were not.
    """

    holds: bool
    share: float | None
    statement: str
    checked: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()


def _failure(cause: str) -> LoopProof:
    return LoopProof(False, None, f"Nothing is proved of the closed loop. {cause}")


def loop_proof(policy: Any, loop: ClosedLoop | None) -> LoopProof | None:
    """Check the REN's gain, and the small-gain condition with the filter that runs.

    It returns None for a policy that has neither a `margin_share` nor a `model_error`.

    :param loop: The loop to check, both where it rests without Q and where it rests with it. With None, that is the
        loop for which the filter was designed, where it rests without Q.
    """
    design = getattr(policy, "design", None)
    if design is None or not isinstance(policy.net, FilteredREN) or not policy.acts_as_its_net:
        return None
    net = policy.net
    window = policy.window
    if not Inequality.inside(net).margin(net.rate, 1.0) > 0:
        return _failure("No proof was found that the network behind the filter has a gain below 1.")
    around = over_window(net.filter, window)
    if loop is None:
        found = [design.points]
    else:
        try:
            found = [base_points(loop, around.output_gains)]
            found.append(trained_points(loop, net, window, around.output_gains))
        except NotLinearisable as error:
            return _failure(str(error))
        restless = [name for name in found[0].checked if found[1].left_out.get(name) == NO_REST]
        if restless:
            return _failure(f"With Q it does not come to rest at {restless[0]}, though it does without.")
    design = replace(design, filter=around, dt=design.dt if loop is None else loop.task.dt)
    return _judge(design, _joined(found), sees_own_rest=loop is not None)


def _joined(found: list[Points]) -> Points:
    left_out = {name: cause for points in found for name, cause in points.left_out.items()}
    checked = [name for name in found[0].checked if name not in left_out]
    return Points([point for points in found for point in points.distinct], checked, left_out)


def _judge(design: Design, points: Points, sees_own_rest: bool) -> LoopProof:
    bound = design.bound
    multiples = [proved_multiple(point, design.filter, bound, design.dt).bound for point in points.distinct]
    multiple = min(1.0, *multiples)
    weakest = points.distinct[int(np.argmin(multiples))].name
    if not points.checked:
        return _failure("With Q, an input rests at its limit at every operating point.")
    if multiple <= 0:
        return _failure(f"At {weakest}, the filter lets Q close a loop of gain above 1 even on the model.")
    if isinstance(bound, Share):
        share = multiple * bound.share
        error = f"{round_down(share)} of what the base controller is sure to tolerate"
    else:
        share = min(1.0, *(point.proved_share(design.filter).bound for point in points.distinct))
        error = "model_error" if multiple == 1 else f"{round_down(multiple)} times model_error"

    n_points = len(points.checked)
    where = points.checked[0] if n_points == 1 else f"{n_points} operating points"
    sentences = [
        f"Linearised at {where}, and while no input is at a limit, the closed loop is stable under every "
        f"stable linear error at the plant's input below {error}."
    ]
    if multiple < 1:
        sentences.append(f"That is LESS than was asked for, because of {weakest}.")
    if not sees_own_rest:
        sentences.append("Those are the base loop's points, which Q can move on a nonlinear plant: pass env to check.")
    left_out = tuple(f"{name} ({cause})" for name, cause in points.left_out.items())
    if left_out:
        more = f", and {len(left_out) - 1} more" if len(left_out) > 1 else ""
        sentences.append(f"Not covered: {left_out[0]}{more}.")
    return LoopProof(multiple == 1, share, " ".join(sentences), tuple(points.checked), left_out)


def round_down(share: float) -> str:
    """Write a share in two digits, so that it is never more than was found."""
    if share <= 0:
        return "0"
    unit = 10.0 ** min(math.floor(math.log10(share)) - 1, -2)
    return f"{math.floor(share / unit + 1e-9) * unit:.6g}"
