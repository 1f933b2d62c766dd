import math

from pydantic import Field

from mhcli.jit.memory import Vector
from mhcli.kernels.base import Numeric, Proposal, SpaceOptions
from mhcli.kernels.block import Block
from mhcli.kernels.candidates import Around, Candidate, Noise, Stretch
from mhcli.kernels.context import Site
from mhcli.kernels.random_walk import Pilot
from mhcli.kernels.space import Space, Visit
from mhcli.kernels.written import Source, independent_source


class IndependenceOptions(SpaceOptions):
    source: Source = Field(
        None,
        alias="from",
        description="A distribution, a mapping of them by name, 'prior' or 'laplace'. Left out: a fit to the burn-in.",
    )
    df: Numeric = Field(None, description="The degrees of freedom of a fitted or 'laplace' proposal, a multivariate t.")


class Independence(Proposal):
    """Candidates from one fixed distribution: a written one, the prior, or a heavy-tailed fit."""

    Options = IndependenceOptions
    acceptance_range = (0.05, 1.0)
    independent = True

    def __init__(self, block: Block, options: IndependenceOptions) -> None:
        self.block = block
        self.pilot = self.laplace = self.written = None
        if options.source in (None, "laplace"):
            block.require_continuous("a fitted independence proposal")
            view = options.space or "unconstrained"
            if options.source is None:
                self.pilot, self.needs_burn_in = Pilot(block, view), True
            else:
                from mhcli.kernels.curvature import Laplace

                self.laplace = Laplace(block, view, "from")
            self.space = self.pilot.space if self.pilot else Space(block, view)
            # In more dimensions, a given df puts the candidates further from a normal target.
            usual = 6 if self.space.size <= 4 else 8 if self.space.size <= 10 else 12
            self.noise = Noise("spherical_t", usual if options.df is None else block.number(options.df, "df"))
        else:
            if options.df is not None or options.space == "unconstrained":
                name = "space" if options.df is None else "df"
                raise block.refuse(f"{name} has no effect on a 'from' that is written or is the prior", name)
            self.space, self.written = Space(block, "raw"), independent_source(block, options.source, "independence")

    def at(self, visit: Visit, point: Vector) -> Candidate:
        site = visit.site
        if self.written is not None:
            return self.written.at(site)
        if self.laplace is not None:
            return Around(self.laplace.mode.of(site), self.laplace.stretch(site), self.noise)
        assert self.pilot is not None
        metric = self.pilot.metric
        # A t has more variance than its scale says, and half of that excess is given back.
        factor = math.sqrt(max(1 - 1 / self.noise.df, 0.5))
        plain = metric.stretch(site)
        volume = metric.volume.of(site)[0] + point.size * math.log(factor)
        return Around(metric.centre.of(site), Stretch(factor, plain.diagonal, plain.lower, volume=volume), self.noise)

    def step(self, site: Site) -> None:
        if self.pilot:
            self.pilot.step(site)
        super().step(site)

    def unreachable(self) -> dict[int, str]:
        return self.written.unreachable() if self.written else {}

    def describe(self) -> str:
        return "" if self.written else f"a t with {self.noise.df:g} degrees of freedom, {self.space.view}"
