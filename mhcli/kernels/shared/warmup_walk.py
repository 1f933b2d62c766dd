"""A tuned walk that runs during warm-up, for a kernel that cannot find the mass and its shape by itself."""

from mhcli.adaptation.mass_matrix import MassMatrix
from mhcli.blocks.block import Block
from mhcli.blocks.conditional import View
from mhcli.blocks.context import Setting, Site
from mhcli.kernels.random_walk import RandomWalk
from mhcli.kernels.shared.scales import NoiseOptions


class WarmupWalk(RandomWalk):
    def __init__(self, block: Block, view: View, lasts: bool = False) -> None:
        self.lasts = lasts
        super().__init__(block, NoiseOptions.model_construct(space=view))
        # A walk in one dimension needs none, but the kernel that it serves does.
        self.mass_matrix = self.scales.mass_matrix or MassMatrix(self.space, dense=False)
        self.adapters = [*dict.fromkeys([*self.adapters, self.mass_matrix])]

    def step(self, site: Site) -> None:
        with site.code.when((site.setting(Setting.ADAPTATION_RATE) > 0) | self.lasts):
            super().step(site)
