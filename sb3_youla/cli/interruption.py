"""Ctrl-C, a kill and a closed terminal, during training."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager

from sb3_youla.algorithms.callbacks import ignores_a_stop
from sb3_youla.algorithms.clock import Watcher

#: Windows has no SIGHUP, but SIGBREAK for Ctrl-Break and a closed console.
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]


class Interruption(Watcher):
    """A callback that turns each of those signals into a clean stop between two steps.

    `signal` is the number of the one that came.
    """

    signal: int | None = None

    def _on_step(self) -> bool:
        if self.signal and ignores_a_stop(self.model):
            raise KeyboardInterrupt
        return not self.signal

    @contextmanager
    def listening(self) -> Iterator[None]:
        def request(number: int, _: object) -> None:
            self.signal = number
            if number == signal.SIGINT:
                signal.signal(number, signal.default_int_handler)  # a second one does not wait

        heeded = [n for n in _SIGNALS if n == signal.SIGINT or signal.getsignal(n) != signal.SIG_IGN]  # as under nohup
        before = {number: signal.signal(number, request) for number in heeded}
        try:
            yield
        except KeyboardInterrupt:
            self.signal = self.signal or signal.SIGINT
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
