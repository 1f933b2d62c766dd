"""A chunk on a cluster may never end. The run is then saved as it was before that chunk."""

import signal
import time
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

import mhcli
from mhcli.running import job, pacing
from mhcli.sampling.engine import LocalEngine
from tests.running.kit import HIERARCHY, assert_same


class Failing(LocalEngine):
    """Fails in one of its calls, and leaves the chains in ruins."""

    def __init__(self, calls):
        super().__init__(1)
        self.calls = calls

    def advance(self, ir, task, values, streams, into):
        super().advance(ir, task, values, streams, into)
        self.calls -= 1
        if not self.calls:
            values[:], streams[:] = np.nan, 0
            raise mhcli.RunError("broken off")


def test_a_run_whose_chunks_keep_breaking_ends_with_the_same_draws(tmp_path, monkeypatch):
    spec = HIERARCHY | {"proposal": "auto", "blocks": [], "burn_in": 400, "save_burn_in": True}
    expected, engines = mhcli.run(spec), []

    @contextmanager
    def failing(*_):
        engines.append(Failing(7))
        yield engines[-1], 0.5, SimpleNamespace()

    monkeypatch.setattr(job, "_engine", failing)
    monkeypatch.setattr(pacing.Pace, "chunk", lambda *_: 150)
    for _ in range(20):
        try:
            found = mhcli.run(spec, output=tmp_path / "draws.npz", resume=True)
            break
        except mhcli.RunError as error:
            assert error.message == "broken off"
    else:
        pytest.fail("the run got no further")
    assert len(engines) > 2
    assert_same(found, expected)
    burn_in = [key for key in expected.extras if key.startswith("_burn_in")]
    assert burn_in and all(np.array_equal(found.extras[key], expected.extras[key]) for key in burn_in)


def test_a_wait_lets_a_signal_through_and_the_rest_of_the_chunk_stays_guarded(monkeypatch):
    monkeypatch.setattr(pacing, "_INSISTING_SECONDS", 0)
    handled = []
    before = signal.signal(signal.SIGINT, lambda *_: handled.append("signal"))
    try:
        with pacing.uninterrupted():
            signal.raise_signal(signal.SIGINT)
            handled.append("wait")
            while pacing.allow_interruption():
                time.sleep(0.01)
            signal.raise_signal(signal.SIGINT)
            handled.append("end")
    finally:
        signal.signal(signal.SIGINT, before)
    assert handled == ["wait", "signal", "end", "signal"]
