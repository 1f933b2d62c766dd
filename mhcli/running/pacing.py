"""Cutting a run into chunks by the clock, and keeping signals out of them."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

CHUNK_SECONDS = 0.15
# A second signal sooner than this is an echo: `timeout` sends one to the process and one to its group.
_INSISTING_SECONDS = 0.5
_FIRST_CHUNK, _GROWTH = 1, 16


class Pace:
    """How many iterations fit in a chunk. The draws do not depend on it."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.iterations = seconds, _FIRST_CHUNK
        self.rate = 0.0
        self._stage: object = None

    def chunk(self, stage: object, seconds_left: float) -> int:
        """An iteration of a new `stage` may cost any amount, so it starts small again."""
        if stage != self._stage:
            self._stage, self.iterations, self.rate = stage, _FIRST_CHUNK, 0.0
        return max(1, int(min(self.iterations, self.rate * seconds_left))) if self.rate else self.iterations

    def record(self, iterations: int, seconds: float) -> None:
        # A chunk that was cut short says little, as it is mostly overhead, unless it was slow even so.
        if iterations and (iterations >= self.iterations or seconds > self.seconds / 8):
            self.rate = iterations / max(seconds, 1e-6)
            self.iterations = max(1, min(_GROWTH * self.iterations, int(self.rate * self.seconds)))


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and SIGTERM to the end of the block, unless the user insists."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    handlers = {number: handler for number, handler in handlers.items() if handler not in (None, signal.SIG_IGN)}
    pending: list[tuple[int, float]] = []

    def deliver() -> None:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if pending:
            signal.raise_signal(pending.pop()[0])

    def defer(number: int, frame: FrameType | None) -> None:
        if not pending:
            pending.append((number, time.monotonic()))
        elif time.monotonic() - pending[0][1] > _INSISTING_SECONDS:
            deliver()

    try:
        for number in handlers:
            signal.signal(number, defer)
        yield
    finally:
        deliver()
