"""Tiered compilation: quick at first, and optimised, on another thread, once that promises to pay."""

import math
import threading
import time

from mhcli.jit.native import Native

# The optimised code is begun once the quick code would run for this many times as long as it took to compile. Where a
# core is idle, it is then ready before the end; where it takes time from the chains, it wins that back.
_BESIDE, _INSTEAD = 6.0, 9.0
# The first iterations say little of the pace: it is believed after this share of the time that compiling took.
_SETTLED = 0.5
# LLVM is called from one thread at a time, so a queue of modules would hold up any that is needed at once.
_IDLE_CORE = threading.Lock()


class Tiered:
    """Both tiers give the same bits, so it does not matter when one takes over from the other."""

    def __init__(self, text: str, lanes: int) -> None:
        self._text, self._lanes, started = text, lanes, time.perf_counter()
        self._native = Native(text, lanes, optimised=False)
        self._took, self._has_run = time.perf_counter() - started, 0.0

    def best(self, has_idle_core: bool, now: float = 0.0, later: float = 0.0) -> Native:
        """Given the seconds that the quick code would take for this call, and for those known to follow it.

        The caller must keep it while it runs.
        """
        is_beside = has_idle_core and now < _INSTEAD * self._took
        foreseen = now + later * (self._has_run > _SETTLED * self._took)
        if self._has_run + foreseen >= self._took * (_BESIDE if is_beside else _INSTEAD):
            if not is_beside:
                self._has_run, self._native = -math.inf, Native(self._text, self._lanes)
            elif _IDLE_CORE.acquire(blocking=False):
                self._has_run = -math.inf
                threading.Thread(target=self._optimise).start()
        return self._native

    def charge(self, seconds: float) -> None:
        self._has_run += seconds

    @property
    def is_quick(self) -> bool:
        return not self._native.is_optimised

    def _optimise(self) -> None:
        try:
            self._native = Native(self._text, self._lanes)
        finally:
            _IDLE_CORE.release()
