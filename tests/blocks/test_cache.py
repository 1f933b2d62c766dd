"""A block reuses the density that it left behind only while no other has moved the chain."""

from importlib.metadata import EntryPoint

import numpy as np

from mhcli.kernels import Kernel, Space, Visit, random, registry
from mhcli.sampling.engine import LocalEngine
from tests.sampling.running import sample


class SometimesFlips(Kernel):
    """It visits under a mask, so only some lanes of a register move."""

    def __init__(self, block, options):
        self.block, self.space = block, Space(block, "declared")

    def step(self, site):
        with site.code.when(random.uniform(site.code) < 0.5):
            visit = Visit(self.space, site)
            point = visit.here.copy().fill(lambda i: -visit.here[i])
            visit.decide(point, visit.move(point))


def test_a_move_in_some_lanes_invalidates_the_cache_in_all(monkeypatch):
    point = EntryPoint("flip", f"{__name__}:SometimesFlips", "mhcli.kernels")
    monkeypatch.setattr(registry, "_plug_ins", lambda: {"flip": point})
    blocks = [{"update": "x", "proposal": each} for each in ("flip", {"kind": "random_walk", "scale": 1})]
    alone, together = (
        sample("x ~ normal(0.5, 1)", LocalEngine(1, lanes), blocks=blocks, burn_in=0, draws=200).draws["x"]
        for lanes in (1, 4)
    )
    np.testing.assert_array_equal(together, alone)
