"""Works out what the base controller alone would have done, to catch a Q that is calm and wrong.

The innovation is all that the model did not expect. So a copy of the observer and the base law, which gets the same
innovation and no correction, follows the loop without Q. That is exact for a linear plant and an exact model.
"""

import casadi as ca

from sb3_youla.guard.calibrated import CalibratedWatch, with_bounds
from sb3_youla.guard.evidence import Evidence
from sb3_youla.guard.limits import Limits
from sb3_youla.runtime.estimates import times
from sb3_youla.runtime.stages import all_of, is_finite
from sb3_youla.runtime.watch import Acted, Effect, Memory, Reason, Sight, Signs
from youla_envs.tracing.arithmetic import only_if

#: The loop may cost this share more than the copy for ever.
_TOLERATED = 0.2
#: The least bound on the excess, as a share of the base controller's mean cost in an episode.
_LEAST_EXCESS = 0.25


class CostWatch(CalibratedWatch):
    """Its "excess" adds up the cost beyond that of the "copy", what is tolerated and the envelope's `allowance`.

    It never falls below 0. So earlier gains do not hide a loss, and a lasting loss passes any limit.
    """

    reason = Reason.COST
    effect = Effect.LATCH
    cleared = "excess", "losing"
    recorded = ("excess",)

    def sizes(self) -> dict[str, int]:
        return {"excess": 1, "losing": 1, "copy": self.base.graphs.memory.size}

    def first(self, s: Memory, signals: ca.SX, c: ca.SX) -> Memory:
        return {"copy": c}

    def look(self, s: Memory, signs: Signs) -> Sight:
        lasted = self.counted(s["losing"], s["excess"] > self.envelope.lasting.excess)
        level = ca.fmax(s["excess"] / self.envelope.brief.excess, lasted / self.base.n_steps)
        return Sight(level > 1, {"losing": lasted}, level)

    def follow(self, s: Memory, acted: Acted) -> Memory:
        model = self.base.model
        graphs = self.base.graphs
        y, *others = acted.given
        r, _ = graphs.known(acted.c, *acted.given)
        innovation = graphs.innovation(acted.c, y)
        y_of_copy = innovation - graphs.innovation(s["copy"], 0)
        u_of_copy, copy_next = graphs.act_or_follow(s["copy"], y_of_copy, *others, s["offset"], 0, False, 0)
        unexpected = times(self.base.resting[-1].by_innovation, innovation)

        def cost(memory: ca.SX, u: ca.SX) -> ca.SX:
            x = memory[graphs.memory["estimates"]][-model.n_states :] + unexpected
            du = u - memory[graphs.memory["past_inputs"]][: model.n_inputs] if model.n_past_inputs else 0 * u
            return model.full_cost(x, u, r, du)

        base_cost = cost(s["copy"], u_of_copy)
        loss = cost(acted.c, acted.u) - base_cost - _TOLERATED * ca.fabs(base_cost) - self.envelope.allowance
        excess = ca.fmax(only_if(s["fade"] > 0, s["excess"]) + only_if(is_finite(loss), loss), 0)
        is_ours = ca.logic_not(acted.is_tracking)
        is_apart = all_of(ca.vertcat(s["weight"] > 0, is_ours, is_finite(copy_next)))
        copy = ca.if_else(is_apart, self.base.turned_back(copy_next), acted.c_next)
        return {"copy": copy, "excess": only_if(is_ours, excess)}

    def without_q(self, s: Memory) -> ca.SX:
        return s["copy"]

    def calibrated(self, limits: Limits, evidence: Evidence) -> Limits:
        long = evidence.long["excess"]
        least = max(_LEAST_EXCESS * evidence.base_cost, 1e-30)
        brief, lasting = evidence.bounds(evidence.short["excess"].high, long.high, long.lasting, least)
        return with_bounds(limits, "excess", brief[0], lasting[0])
