"""Says on stderr what a long wait is for. A short one prints nothing, and SB3_YOULA_QUIET=1 silences all."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

#: Seconds until the first line, between the lines of different waits, and at least between those of the same one.
FIRST = 1.5
NEXT = 2.0
AGAIN = 10.0
_own = threading.local()


def is_quiet() -> bool:
    return os.environ.get("SB3_YOULA_QUIET", "0") not in ("", "0")


@contextmanager
def waiting(what: str) -> Iterator[None]:
    """Announce `what` if this block or function takes long.

    Waits may nest, as in "Measuring the margins: compiling".
    """
    labels = vars(_own).setdefault("labels", [])
    done = None
    labels.append(what)
    if len(labels) == 1 and not is_quiet():
        done = threading.Event()
        threading.Thread(target=_watch, args=(labels, done), daemon=True).start()
    try:
        yield
    finally:
        if done is not None:
            done.set()
        labels.pop()


def _watch(labels: list[str], done: threading.Event) -> None:
    started = said_at = time.monotonic()
    said = ""
    pause = FIRST
    while not done.wait(pause):
        now = list(labels)  # a copy, since the waiting thread changes them
        if not now:
            return
        pause = NEXT
        text = ": ".join([now[0], *(label[0].lower() + label[1:] for label in now[1:3])])
        if text != said or time.monotonic() - said_at >= max(AGAIN, (said_at - started) / 2):
            said = text
            said_at = time.monotonic()
            with suppress(OSError, ValueError):  # the terminal may be gone
                print(f"{text} ... {said_at - started:.0f} s", file=sys.stderr, flush=True)
