"""Tiered compilation: quick at first, and optimised, on another thread, once the code has run long enough."""

import math
import threading
import time

from mhcli.jit.native import Native

# The optimised code is begun once the quick code has run for this many times as long as it took to compile: where a
# core is idle, and where it takes time from the chains.
_BESIDE, _INSTEAD = 1.5, 3.0
# LLVM is called from one thread at a time, so a queue of modules would hold up any that is needed at once.
_IDLE_CORE = threading.Lock()


class Tiered:
    """Both tiers give the same bits, so it does not matter when one takes over from the other."""

    def __init__(self, text: str, lanes: int) -> None:
        self._text, self._lanes, started = text, lanes, time.perf_counter()
        self._native = Native(text, lanes, optimised=False)
        self._took, self._has_run = time.perf_counter() - started, 0.0

    def best(self, has_idle_core: bool, foreseen: float = 0.0) -> Native:
        """For a call that would take the quick code so many seconds. The caller must keep it while it runs."""
        is_beside = has_idle_core and foreseen < _INSTEAD * self._took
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
