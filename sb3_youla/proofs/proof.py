"""Checks on a policy's actual numbers that its loop tolerates the error that it was designed for."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sb3_youla.linear.responses import gain, response
from sb3_youla.linear.rest import NotLinearisable
from sb3_youla.nets.filtered import FilteredREN
from sb3_youla.nets.inequality import Inequality
from sb3_youla.proofs.design import Design, over_window
from sb3_youla.proofs.error_bounds import FLOOR, Share
from sb3_youla.proofs.linear_loop import plant_is_linear
from sb3_youla.proofs.points import NO_REST, Points, trained_points
from sb3_youla.proofs.ports import ERROR, Q, blocks_of
from sb3_youla.proofs.varying_gain import tolerated_variation
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.modelling.settling import NEGLIGIBLE


@dataclass(frozen=True)
class LoopProof:
    """What is proved about a closed loop. docs/guarantees.md has the theorems.

    :ivar holds: Whether all that `margin_share` or `model_error` asked for is proved.
    :ivar share: Near its points of rest and while no input is at a limit, the loop tolerates this share of any error
        at the plant's input that the user's own controller is sure to tolerate. It is at most `margin_share`. None if
        nothing is proved.
    :ivar statement: All of it in words, with its limits.
    :ivar checked: The operating points at which that was checked. `left_out` says why the others were not.
    :ivar saturated_share: The share that holds from any start, however far the input runs into its limits. If it is
        None, `not_saturated` says why.
    :ivar varying_gain: While no input is at a limit, the plant's gain may vary in time by this share of itself, or
        along a valve's curve.
    :ivar fails_only_through_saturation: Whether `through_saturation` is all that keeps it from holding.
    """

    holds: bool
    share: float | None
    statement: str
    checked: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    saturated_share: float | None = None
    not_saturated: str = ""
    varying_gain: float | None = None
    fails_only_through_saturation: bool = False


def _failure(cause: str) -> LoopProof:
    statement = f"Nothing is proved of the closed loop. {cause}"
    return LoopProof(False, None, statement, not_saturated="nothing is proved of the closed loop")


def loop_proof(policy: Any, loop: ClosedLoop | None) -> LoopProof | None:
    """Check the REN's gain, and the conditions on the loop with the filter that runs.

    It returns None for a policy that has neither a `margin_share` nor a `model_error`.

    :param loop: The loop to check, both where it rests without Q and where it rests with it. With None, that is the
        loop that the policy's design holds, where it rests without Q.
    """
    design = getattr(policy, "design", None)
    if design is None or not isinstance(policy.net, FilteredREN) or not policy.acts_as_its_net:
        return None
    net = policy.net
    if not Inequality.inside(net).margin(net.rate, 1.0) > 0:
        return _failure("No proof was found that the network behind the filter has a gain below 1.")
    around = over_window(net.filter, policy.window)
    if loop is None:
        return _judge(replace(design, filter=around), None)
    try:
        design = replace(Design.on(loop, design.bound, around), multipliers=design.multipliers)
        trained = trained_points(loop, net, policy.window, around.output_gains)
    except NotLinearisable as error:
        return _failure(str(error))
    restless = [name for name in design.points.checked if trained.left_out.get(name) == NO_REST]
    if restless:
        return _failure(f"With Q it does not come to rest at {restless[0]}, though it does without.")
    return _judge(design, trained)


def weights_can_void_proof(policy: Any, loop: ClosedLoop) -> bool:
    """Tell whether Q's constant part can move the loop to where its linearisation differs. An integrator cancels it."""
    design = getattr(policy, "design", None)
    if design is None or plant_is_linear(loop):
        return False
    nominal = design.points.distinct[0].opened
    rows, columns = blocks_of(nominal)[ERROR, Q]
    lasting_move = response(nominal, np.zeros(1))[0, rows, columns]
    return bool(gain(lasting_move) > NEGLIGIBLE)


def _judge(design: Design, trained: Points | None) -> LoopProof:
    """Judge a design, and the points at which its loop rests with Q, if those are known."""
    bound = design.bound
    points = design.points if trained is None else design.points.joined(trained)
    if not points.checked:
        return _failure("With Q, an input rests at its limit at every operating point.")
    multiples = [(design.multiple_at(point).bound, point.name) for point in points.distinct]
    multiples += [(error.multiple, error.name) for error in design.failed_short_errors()]
    multiple, weakest = min(multiples, key=lambda pair: pair[0])
    if multiple <= 0:
        return _failure(f"At {weakest}, the filter lets Q close a loop of gain above 1 even on the model.")
    multiple = min(multiple, 1.0)
    if isinstance(bound, Share):
        share = multiple * bound.share
        error = f"{round_down(share)} of what the base controller is sure to tolerate"
        error += f", and below {_two_digits(share / FLOOR)} times the model"
    else:
        share = min(1.0, *(point.proved_share(design.filter).bound for point in points.distinct))
        error = "model_error" if multiple == 1 else f"{round_down(multiple)} times model_error"

    n_points = len(points.checked)
    where = points.checked[0] if n_points == 1 else f"{n_points} operating points"
    sentences = [
        f"Linearised at {where}, and while no input is at a limit, the closed loop is stable under every "
        f"stable linear error at the sampled plant's input below {error}."
    ]
    if multiple < 1:
        sentences.append(f"That is LESS than was asked for, because of {weakest}.")
    varying_gain = min(tolerated_variation(point, design.filter) for point in points.distinct)
    sentences.append(
        f"Instead, the plant's gain may vary by up to {percent(varying_gain)}, in time or along a valve's curve."
    )
    saturated = _through_saturation(design, share)
    sentences.append(saturated.sentence)
    if trained is None:
        sentences.append(
            "All that is for the loop that is stored with the policy, where it rests without Q. Q can move that "
            "point on a nonlinear plant: pass env to check."
        )
    left_out = tuple(f"{name} ({cause})" for name, cause in points.left_out.items())
    sentences.append(f"Not covered: {'; '.join(_not_covered(design, left_out))}.")
    return LoopProof(
        holds=multiple == 1 and saturated.is_enough,
        share=share,
        statement=" ".join(sentences),
        checked=tuple(points.checked),
        left_out=left_out,
        saturated_share=saturated.share,
        not_saturated=saturated.reason,
        varying_gain=varying_gain,
        fails_only_through_saturation=multiple == 1 and not saturated.is_enough,
    )


class _Saturation(NamedTuple):
    """The share that is proved through saturation, or else the reason; and whether that is all that was asked for."""

    share: float | None
    reason: str
    is_enough: bool

    @property
    def sentence(self) -> str:
        if self.share is None:
            found = f"Nothing is proved through saturation, since {self.reason}."
        else:
            found = (
                f"Through saturation and from any start, it tolerates a share of {round_down(self.share)}, if the "
                "setpoint and the load are constant and can be held within the input's limits."
            )
        return found if self.is_enough else f"{found} That is LESS than was asked for."


def _through_saturation(design: Design, most: float) -> _Saturation:
    """Find the share that holds through saturation, up to the `most` that holds without."""
    bound = design.bound
    share = most * design.saturated_multiple(Share(most))
    if not bound.through_saturation:
        is_enough = True
    elif isinstance(bound, Share):
        is_enough = share == most
    else:
        is_enough = design.saturated_multiple(bound) >= 1
    if share > 0:
        return _Saturation(share, "", is_enough)
    return _Saturation(None, design.obstacle or "this loop does not meet the condition for it", is_enough)


def _not_covered(design: Design, left_out: tuple[str, ...]) -> list[str]:
    parts = []
    if left_out:
        more = f", and {len(left_out) - 1} more" if len(left_out) > 1 else ""
        parts.append(f"{left_out[0]}{more}")
    if len(design.points.distinct) > 1:
        parts.append("what lies between those points")
    if design.short_errors is None:
        parts.append("lags and delays of less than a sample, where sampling makes them larger than that")
    if len(design.filter.input_gains) > design.filter.n_filtered:
        parts.append("an outer loop that closes through the setpoint or a measured load")
    return parts or ["errors elsewhere in the loop"]


def _two_digits(size: float) -> str:
    return f"{100 * float(round_down(size / 100)):.6g}"


def percent(share: float) -> str:
    return f"{_two_digits(100 * share)}%"


def round_down(share: float) -> str:
    """Write a share in two digits, so that it is never more than was found."""
    if share <= 0:
        return "0"
    unit = 10.0 ** min(math.floor(math.log10(share)) - 1, -2)
    return f"{math.floor(share / unit + 1e-9) * unit:.6g}"
