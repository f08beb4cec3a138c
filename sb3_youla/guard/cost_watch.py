"""Works out what the base controller alone would have done, to catch a Q that is calm and wrong.

The innovation is all that the model did not expect. So a copy of the observer and the base law, which gets the same
innovation and no correction, follows the loop without Q. That is exact for a linear plant and an exact model.
"""

import casadi as ca

from sb3_youla.runtime.estimates import RestingEstimate, times
from sb3_youla.runtime.supervisor import is_finite
from youla_envs.loop.circuit import ControllerGraphs
from youla_envs.modelling.model import Model
from youla_envs.tracing.arithmetic import only_if

#: The loop may cost this share more than the copy for ever.
_TOLERATED = 0.2


def compare(
    model: Model,
    graphs: ControllerGraphs,
    resting: RestingEstimate,
    allowance: float,
    c: ca.SX,
    s: dict[str, ca.SX],
    given: list[ca.SX],
    u: ca.SX,
) -> tuple[ca.SX, ca.SX]:
    """Step the copy beside a controller whose memory is `c` and whose input is `u`.

    The excess adds up the cost beyond what is tolerated and the `allowance`, and never falls below 0. So earlier
    gains do not hide a loss, and a lasting loss passes any limit.

    :return: The copy's next memory, and the next excess.
    """
    y, *others = given
    r, _ = graphs.known(c, *given)
    copy = s["copy"]
    innovation = graphs.innovation(c, y)
    y_of_copy = innovation - graphs.innovation(copy, 0)
    u_of_copy, copy_next = graphs.act(copy, y_of_copy, *others, s["offset"])
    unexpected = times(resting.by_innovation, innovation)

    def cost(memory: ca.SX, u: ca.SX) -> ca.SX:
        x = memory[graphs.memory["estimates"]][-model.n_states :] + unexpected
        du = u - memory[graphs.memory["past_inputs"]][: model.n_inputs] if model.n_past_inputs else 0 * u
        return model.full_cost(x, u, r, du)

    base_cost = cost(copy, u_of_copy)
    loss = cost(c, u) - base_cost - _TOLERATED * ca.fabs(base_cost) - allowance
    return copy_next, ca.fmax(s["excess"] + only_if(is_finite(loss), loss), 0)
