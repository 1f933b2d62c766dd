from pydantic import Field

from mhcli.adaptation.adapter import present
from mhcli.adaptation.transport_map import TransportCandidate, TransportMap
from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.context import Site
from mhcli.blocks.location_scale import Candidate, LocationScale, Noise, ScaleMatrix
from mhcli.jit.memory import Vector
from mhcli.jit.values import where
from mhcli.kernels.base import Numeric, Proposal, SpaceOptions
from mhcli.kernels.shared.sources import Source, independent_source
from mhcli.kernels.shared.warmup_walk import WarmupWalk


class IndependenceOptions(SpaceOptions):
    source: Source = Field(
        None,
        alias="from",
        description="A distribution, a mapping of them by name, 'prior', 'laplace' or 'laplace_mean'. "
        "Left out: a fit to the burn-in.",
    )
    df: Numeric = Field(None, description="The degrees of freedom of the t in a fitted or 'laplace' proposal.")
    antithetic: bool = Field(
        False, strict=True, description="Put each fitted candidate on the side away from the chain."
    )
    walk: bool = Field(
        False, strict=True, description="Go on with the burn-in's random walk, beside a fitted proposal."
    )


class Independence(Proposal):
    """The independence sampler (Hastings, 1970): candidates from a written distribution, the prior or a fit."""

    Options = IndependenceOptions
    acceptance_range = (0.05, 1.0)
    independent = True

    def __init__(self, block: Block, options: IndependenceOptions) -> None:
        self.block = block
        self.walk = self.transport = self.laplace = self.written = self.at_mean = None
        self.antithetic, self.has_density = options.antithetic, not (options.antithetic or options.walk)
        for name in ("antithetic", "walk"):
            if getattr(options, name) and options.source not in (
                None,
                "laplace_mean" if name == "antithetic" else None,
            ):
                raise block.refuse(f"{name} is for a fitted proposal", name, hint="Leave 'from' out.")
        # Two mirrorings undo each other, so of an even number of steps between draws, one keeps to the chain's side.
        spec = block.model.loaded.spec
        self.period = spec.thin * (spec.blocks[int(block.path[1])].repeat if block.path[0] == "blocks" else 1)
        self.turn = block.context.slots((block.units, 1)) if self.antithetic and self.period % 2 == 0 else None
        if options.source == "laplace_mean":
            from mhcli.adaptation.laplace_mean import LaplaceMean

            block.require_continuous("a fitted independence proposal")
            self.at_mean = LaplaceMean(block, view := options.space or "unconstrained")
            self.space, self.adapters = Space(block, view), [self.at_mean]
            df = 4 + 3 * self.space.size if options.df is None else block.number(options.df, "df")
            self.noise = Noise("mvstudent_t", df)
        elif options.source in (None, "laplace"):
            block.require_continuous("a fitted independence proposal")
            view = options.space or "unconstrained"
            if options.source is None:
                self.walk, self.needs_burn_in = WarmupWalk(block, view, lasts=options.walk), True
            else:
                from mhcli.adaptation.laplace import Laplace

                self.laplace = Laplace(block, view, "from")
            self.space = self.walk.space if self.walk else Space(block, view)
            # In more dimensions, a given df puts the candidates further from a normal target.
            usual = 4 if self.walk else 6 if self.space.size <= 4 else 8 if self.space.size <= 10 else 12
            self.noise = Noise("mvstudent_t", usual if options.df is None else block.number(options.df, "df"))
            self.transport = TransportMap(self.walk.mass_matrix, self.noise.df) if self.walk else None
            self.adapters = present(*(self.walk.adapters if self.walk else ()), self.laplace, self.transport)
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
            return LocationScale(self.laplace.mode.of(site), self.laplace.scale_matrix(site), self.noise)
        if self.at_mean is not None:
            return LocationScale(self.at_mean.mean.of(site), self.at_mean.scale_matrix(site), self.noise)
        assert self.transport is not None
        return TransportCandidate(self.transport, site)

    def step(self, site: Site) -> None:
        if self.at_mean is not None and self.antithetic:
            self._step_across(site, self.at_mean.mean.of(site), self.at_mean.scale_matrix(site))
            return
        if self.walk is None or self.transport is None:
            super().step(site)
            return
        self.walk.step(site)
        code, transport = site.code, self.transport
        fitted, visit = TransportCandidate(transport, site), Visit(self.space, site)
        fitted.recall(visit.here)
        scores = fitted.draw_scores()
        if self.antithetic:
            self._away(site, scores, site.load(transport.scores))
        candidate, forth = fitted.point_at(scores)
        density = visit.move(candidate)
        self.weigh(visit, density - forth)
        visit.decide(candidate, density, code.state[site.slot(transport.density)] - forth)
        with code.masked(visit.accepted):
            fitted.remember(candidate, scores, forth)

    def _step_across(self, site: Site, centre: Vector, scale_matrix: ScaleMatrix) -> None:
        code, visit, size = site.code, Visit(self.space, site), self.space.size
        own = scale_matrix.solve(code.vector(size).fill(lambda i: visit.here[i] - centre[i]))
        scores = self._away(site, self.noise.draw(code.vector(size)), own)
        candidate = scale_matrix.apply(scores)
        density, forth = visit.move(candidate.fill(lambda i: centre[i] + candidate[i])), self.noise.log_density(scores)
        self.weigh(visit, density - forth)
        visit.decide(candidate, density, self.noise.log_density(own) - forth)

    def _away(self, site: Site, scores: Vector, own: Vector) -> Vector:
        """Of a candidate and its mirror image, which are as likely, the further one. The way back is alike."""
        code, sign = site.code, where(scores.dot(own) > 0, -1.0, 1.0)
        if self.turn is not None:
            turn = code.state[site.slot(self.turn)]
            code.state[site.slot(self.turn)] = where(turn + 1 < self.period, turn + 1, 0.0)
            sign = where(turn.eq(0), -sign, sign)
        return scores.fill(lambda i: scores[i] * sign)

    def unreachable(self) -> dict[int, str]:
        return self.written.unreachable() if self.written else {}

    def describe(self) -> str:
        shape = "a fit with the tails of a t" if self.transport else "a t"
        return "" if self.written else f"{shape} with {self.noise.df:g} degrees of freedom, {self.space.view}"
