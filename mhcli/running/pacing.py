"""Cutting a run into chunks by the clock, and keeping signals out of them."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

CHUNK_SECONDS = 0.15
# Ctrl-C, and Ctrl-Break on Windows.
KEYBOARD_SIGNALS = tuple(getattr(signal, name) for name in ("SIGINT", "SIGBREAK") if hasattr(signal, name))
# A second signal sooner than this is an echo: `timeout` sends one to the process and one to its group.
_INSISTING_SECONDS = 0.5
_GROWTH = 16
# Each chunk has a fixed cost. It is given this many times the shortest one's time, up to a few times the usual.
_OVERHEADS, _MOST_STRETCH = 12, 4
# A large state is copied for each chunk, which must last long enough to pay for that.
_STATE_BYTES_A_SECOND = 5e7


class Pace:
    """How many iterations fit in a chunk. The draws do not depend on it."""

    def __init__(self, seconds: float, state_bytes: int) -> None:
        self._seconds = max(seconds, state_bytes / _STATE_BYTES_A_SECOND)
        self._longest = max(_MOST_STRETCH * seconds, self._seconds)
        self._iterations, self._shortest, self.rate = 1, math.inf, 0.0
        self._stage: object = None

    def chunk(self, stage: object, seconds_left: float) -> int:
        """An iteration of a new `stage` may cost any amount, so it starts small again."""
        if stage != self._stage:
            self._stage, self._iterations, self.rate = stage, 1, 0.0
        return max(1, int(min(self._iterations, self.rate * seconds_left))) if self.rate else self._iterations

    def record(self, iterations: int, seconds: float) -> None:
        if not iterations:
            return
        self._shortest = min(self._shortest, seconds)
        # A chunk that was cut short says little, as it is mostly overhead, unless it was slow even so.
        if iterations >= self._iterations or seconds > self._seconds / 8:
            self.rate = iterations / max(seconds, 1e-6)
            wanted = min(max(self._seconds, _OVERHEADS * self._shortest), self._longest)
            self._iterations = max(1, min(_GROWTH * self._iterations, round(self.rate * wanted)))


class _Deferral:
    """Stands in for the handlers of the signals that stop a run."""

    def __init__(self) -> None:
        found = {number: signal.getsignal(number) for number in (*KEYBOARD_SIGNALS, signal.SIGTERM)}
        self._handlers = {number: each for number, each in found.items() if each not in (None, signal.SIG_IGN)}
        self.pending: tuple[int, float] | None = None

    def install(self) -> None:
        for number in self._handlers:
            signal.signal(number, self._defer)

    def deliver(self) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        pending, self.pending = self.pending, None
        if pending:
            signal.raise_signal(pending[0])

    def deliver_if_overdue(self) -> None:
        if self.pending and time.monotonic() - self.pending[1] > _INSISTING_SECONDS:
            self.deliver()
            # The program's own handler may let the run go on.
            self.install()

    def _defer(self, number: int, frame: FrameType | None) -> None:
        if self.pending is None:
            self.pending = number, time.monotonic()
        else:
            self.deliver_if_overdue()


_deferrals: list[_Deferral] = []


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and SIGTERM to the end of the block, unless the user insists."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    _deferrals.append(deferral := _Deferral())
    try:
        deferral.install()
        yield
    finally:
        _deferrals.pop()
        deferral.deliver()


def allow_interruption() -> bool:
    """For a wait that may never end: let through a signal that has been put off a while. Say if one still is."""
    if not _deferrals or threading.current_thread() is not threading.main_thread():
        return False
    _deferrals[-1].deliver_if_overdue()
    return _deferrals[-1].pending is not None
