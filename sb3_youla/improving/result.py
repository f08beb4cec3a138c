"""What `improve` returns."""

import copy
from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from gymnasium.spaces import Box

from sb3_youla.algorithms.apg import APG
from sb3_youla.common.env_access import traced_loop
from sb3_youla.common.files import PathLike
from sb3_youla.improving.acting import Acting, State
from sb3_youla.improving.confirmation import Confirmation, Figures
from sb3_youla.improving.probe import Layout
from sb3_youla.improving.training import make_env
from youla_envs.checks import Array, as_array

NOT_CONFIRMED = "No gain is confirmed, so the result acts as the base controller alone."


class Outcome(NamedTuple):
    """All of a result but its model. `objection` says why the gain is not confirmed, and `lines` describe the fit."""

    observation_space: Box
    action_space: Box
    layout: Layout
    steps_used: int
    confirmation: Confirmation
    objection: str | None
    lines: list[str]
    notes: list[str]

    def plain(self) -> dict[str, Any]:
        """Return it as a model zip holds it, which names no class of ours."""
        return self._asdict() | {"layout": asdict(self.layout), "confirmation": asdict(self.confirmation)}

    @classmethod
    def read(cls, plain: Mapping[str, Any]) -> Self:
        figures = {name: Figures(**fields) for name, fields in plain["confirmation"].items()}
        return cls(**{**plain, "layout": Layout(**plain["layout"]), "confirmation": Confirmation(**figures)})


class Improvement:
    """The whole controller for your env, which `improve` returns: the base law, an observer and the network.

    It acts on that env as a recurrent SB3 model does. Print it for a report.

    ```python
    def run_episode(env, path):
        result = sy.Improvement.load(path)  # which result.save(path) has written
        observation, _ = env.reset()
        state = None
        for _ in range(200):
            action, state = result.predict(observation, state)
            observation, *_ = env.step(action)
    ```

    :param model: One that `improve` has trained.
    :ivar model: The SB3 model of the network alone. Pass it, with the `task`, to `compare`, `margins`, `Controller`
        and the exports. Unless the gain is `accepted`, the exports refuse it.
    :ivar task: The `Task` that was fitted to the env.
    :ivar accepted: Whether the env has confirmed the gain. If not, `predict` is the base controller alone.
    :ivar steps_used: How many steps of the env it rests on, the confirmation included.
    :ivar notes: The warnings that came with it.
    """

    def __init__(self, model: APG) -> None:
        self._outcome = outcome = Outcome.read(model._improvement)  # type: ignore[attr-defined]
        self._loop = traced_loop(model.env).changed(spread=None)
        self.model = model
        self.task = self._loop.task
        self.accepted = outcome.objection is None
        self.steps_used = outcome.steps_used
        self.notes = tuple(outcome.notes)
        self.observation_space = outcome.observation_space
        self.action_space = outcome.action_space
        # A copy, since what was confirmed must not change when `model` learns on.
        self._policy: Any = copy.deepcopy(model.policy)
        self._weights = model.policy.parameters_to_vector()
        if not self.accepted:
            self._policy.load_from_vector(np.zeros_like(self._weights))

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of how much higher an episode's return is on the env than under the base law."""
        return self._outcome.confirmation.interval

    @cached_property
    def _acting(self) -> Acting:
        return Acting(self._policy, self._loop, self._outcome.layout)

    def predict(
        self,
        observation: Any,
        state: State | None = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, State]:
        """Return the action and the new state, which the next call needs. It is always deterministic.

        :param observation: One of the env, or a row for each of several copies.
        :param state: From the last call, or None at the start of an episode.
        :param episode_start: For each row, whether it begins anew.
        """
        layout = self._outcome.layout
        is_single = np.ndim(observation) == 1
        rows = as_array("The observation", [observation] if is_single else observation, (None, layout.n_entries))
        starts = np.broadcast_to(False if episode_start is None else episode_start, len(rows)).astype(bool)
        u, state = self._acting.step(layout.y(rows), layout.r(rows), state, starts)
        action = u.astype(self.action_space.dtype)
        return action[0] if is_single else action, state

    def save(self, path: PathLike) -> None:
        """Write a model zip, which `load` opens, and so do `APG.load` and the commands."""
        if not np.array_equal(self.model.policy.parameters_to_vector(), self._weights):
            raise ValueError("The model has learned on since the env confirmed it. Save that with result.model.save.")
        self.model.save(path)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Open what `save` wrote. It needs neither the env nor the base law."""
        model = APG.load(path)
        if getattr(model, "_improved_for", None) != model._n_updates:
            raise ValueError(f"{path} is not from improve, or has learned on since. Open it with APG.load.")
        origin = model.observation_space.origin  # type: ignore[attr-defined]
        model.set_env(make_env(**origin["kwargs"]))
        return cls(model)

    def __str__(self) -> str:
        outcome = self._outcome
        verdict = "The env confirms the gain."
        if not self.accepted:
            verdict = f"{NOT_CONFIRMED} {outcome.objection}"
        lines = [verdict, *outcome.confirmation.lines(), *outcome.lines, f"Steps of the env: {self.steps_used:,}."]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])

    def __repr__(self) -> str:
        return str(self)


def improvement_of(model: APG, outcome: Outcome) -> Improvement:
    """Store the outcome in the model, so that its zip holds all."""
    vars(model).update(_improvement=outcome.plain(), _improved_for=model._n_updates)
    return Improvement(model)
