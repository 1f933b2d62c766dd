import math

from mhcli.blocks.conditional import Visit
from mhcli.blocks.context import Site
from mhcli.jit.values import maximum, where
from mhcli.kernels.rejection import Rejection


class PseudoRejection(Rejection):
    """Tierney's accept-reject Metropolis-Hastings: c × h need not dominate the target."""

    kind = "pseudo_rejection"
    acceptance_range = (0.05, 1.0)

    def step(self, site: Site) -> None:
        visit, log_c = Visit(self.space, site), self.log_c(site)[0]
        excess = self.excess(visit, log_c, visit.density, visit.here)
        trial = self.search(visit, log_c)
        # The candidates' density is proportional to min(target, c h).
        back, forth = visit.density - maximum(excess, 0.0), trial.density - maximum(trial.excess, 0.0)
        visit.decide(trial.point, trial.density, where(trial.found, back - forth, -math.inf))
