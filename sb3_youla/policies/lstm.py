"""The LSTM as an SB3 policy."""

from typing import Any

from sb3_youla.nets.lstm import LSTM
from sb3_youla.policies.base import NetworkPolicy


class LSTMPolicy(NetworkPolicy):
    """An LSTM of `n_cells` (28) cells, with no guarantee. On a feedback env it is the paper's Feedback-LSTM.

    `policy_kwargs` also take `input_scale`, `output_scale`, `log_std_init` and `critic_cells`: see `NetworkPolicy`.

    ```python
    model = sy.ARS(sy.LSTMPolicy, "MagSuspFeedback-v0", policy_kwargs={"n_cells": 16})
    ```
    """

    _net_arguments = ("n_cells",)

    def _make_net(self, n_inputs: int, n_outputs: int, **options: Any) -> LSTM:
        return LSTM(n_inputs, n_outputs, **options)
