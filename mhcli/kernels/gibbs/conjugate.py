"""Draws from conjugate conditionals."""

import math
from collections.abc import Callable

import numpy as np

from mhcli.arrays import Array
from mhcli.blocks.block import Computed
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.context import Site
from mhcli.blocks.location_scale import total
from mhcli.blocks.support import foreign_constraints
from mhcli.distributions import Distribution
from mhcli.distributions.compound import Truncated
from mhcli.distributions.multivariate import Dirichlet, InvWishart, MvNormal, Wishart
from mhcli.distributions.positive import TINY, Beta, Exponential, Gamma, HalfNormal, InvGamma
from mhcli.distributions.real import Normal
from mhcli.graph import tensors
from mhcli.graph.dependencies import touched_by
from mhcli.graph.nodes import Node, data, exp, expit, log, maximum, minimum, slots, softplus
from mhcli.jit import linalg, random
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value
from mhcli.kernels.base import Kernel
from mhcli.kernels.gibbs import coefficients
from mhcli.kernels.gibbs.families import may_spoil_arguments
from mhcli.kernels.gibbs.rule import Rule
from mhcli.model.log_gaps import LOWER, UPPER, innermost

_MOST_TRIES = 100


class Conditional(Kernel):
    """Under a `require`, it draws until that holds. Where it gets no draw, a slice step stands in.

    Whether that happens does not depend on the block's own value, so the target stays invariant.
    """

    # Priors under which the conditional is always proper, if only distributions join them.
    natural: tuple[type[Distribution], ...] = ()
    # The sides on which a draw is followed by the logs of its gaps.
    sides: tuple[int, ...] = ()

    def __init__(self, rule: Rule) -> None:
        self.block = block = rule.block
        self.power, self.graph, self.space = rule.power, block.context.graph, Space(block, "raw")
        self.priors, self.fallback = block.model.priors_of(block.table), None
        self.logged = Space(block, "logged") if self.sides else None
        is_cut = any(type(factor.distribution) not in self.natural for factor in self.priors)
        # A truncated distribution has no draws of logs, so they are drawn until they fit.
        constrained = bool(foreign_constraints(block)) or (bool(self.sides) and is_cut)
        self.is_checked = constrained or (rule.family != "wishart" and may_spoil_arguments(block))
        bases = [getattr(factor.distribution, "base", factor.distribution) for factor in self.priors]
        if constrained or not all(type(base) in self.natural for base in bases) or (is_cut and self._is_written()):
            from mhcli.kernels.slice import Slice, SliceOptions

            self.fallback = Slice(block, SliceOptions.model_construct(width=1, space="unconstrained"))

    def _is_written(self) -> bool:
        """Whether `logp +=` or a tilt has a say. Between bounds, it may then rise where the family must fall."""
        model = self.block.model
        terms = touched_by(self.graph, model.steps, self.block.table.reshape(1, -1)).terms
        return any(term.factor is None or not model.factors[term.factor].distribution for term in terms)

    def fit(self, visit: Visit) -> tuple[Callable[[], Vector], Value]:
        """The means to draw from the conditional, and whether it is proper."""
        raise NotImplementedError

    def log_ratio(self, unit: int, at: Callable[[Node], Array]) -> Array:
        """The fitted log density of a unit's last draw, less that of the value before it.

        `at` gives an expression's value, with the unit before and after the draw on the last axis but one.
        """
        raise NotImplementedError

    def step(self, site: Site) -> None:
        code, visit = site.code, Visit(self.space, site, evaluate=False)
        draw, proper = self.fit(visit)
        drawn, found = code.vector((self.logged or self.space).size), code.variable(False)
        point = drawn.fill(lambda _: 0.0).part(0, self.space.size).assign(visit.here)
        if self.is_checked:
            tries = code.variable(0.0)
            with code.while_(lambda: proper & ~found.value & (tries.value < _MOST_TRIES)):
                drawn.assign(draw())
                found.value = visit.move(point) > -math.inf
                tries.value += 1
        else:
            found.value = proper & (total(drawn.assign(draw()), abs) < math.inf)
        if self.logged or not self.is_checked:
            (self.logged or self.space).place(site, drawn)
        if self.fallback is None:
            self.block.count(site, "nan", ~found.value)
            visit.settle(found.value, point, visit.density)
            return
        with code.masked(found.value):
            visit.settle(found.value, point, visit.density)
        with code.when(~found.value):
            visit.undo()
            self.without_draw(site)
            self.fallback.step(site)

    def without_draw(self, site: Site) -> None:
        """Make `log_ratio` NaN."""
        raise NotImplementedError


class Tabulated(Conditional):
    """A conditional that is one of the language's own distributions, with its arguments in slots."""

    def __init__(self, rule: Rule) -> None:
        self.gaps = rule.block.model.log_gaps
        self.sides = (
            tuple(self.gaps.sides(rule.block.table)) if type(self).logged_draw is not Tabulated.logged_draw else ()
        )
        super().__init__(rule)
        self.arguments = self.graph.allocate((self.block.units, self.argument_count()))
        law = self.law(slots(self.arguments))
        self.draw = Computed(self.block, self._with_logs(law) if self.sides else self.drawn(law))

    def argument_count(self) -> int:
        return 2

    def law(self, arguments: Node) -> Distribution:
        """Of each unit, whatever its bounds."""
        raise NotImplementedError

    def drawn(self, law: Distribution) -> Node:
        return law.draw((self.block.units,))

    def logged_draw(self, law: Distribution) -> tuple[Node, dict[int, Node]]:
        """A draw, units by elements; and the logs of its distances from the ends of the law's support."""
        raise NotImplementedError

    def log_density(self, law: Distribution, x: Node) -> Node:
        return law.log_density(x.reshape((1, *law.event_shape)))

    def _with_logs(self, law: Distribution) -> Node:
        x, logs = self.logged_draw(law)
        for side, end in enumerate(law.bounds):
            inside = innermost(data(end).table, side) if np.isfinite(data(end).table) else 1 / TINY
            x = (maximum, minimum)[side](x, inside)
        x, bounds = self.graph.stored(x), self.gaps.bounds[:, self.block.table]
        for side in self.sides:
            if side not in logs or (bounds[side] != data(law.bounds[side]).table).any():
                logs[side] = log(abs(x - bounds[side]))
        return tensors.concatenate(self.graph, [x, *(logs[side] for side in self.sides)])

    def log_ratio(self, unit: int, at: Callable[[Node], Array]) -> Array:
        first, x = len(self.graph.stages), slots(self.block.table[unit])
        density = self.log_density(self.law(slots(self.arguments[unit : unit + 1])), x)
        for position in range(first, len(self.graph.stages)):
            self.gaps.rewrite(position)
        before, after = at(self.gaps.rewritten(density))[0]
        return np.asarray(after - before)

    def bounds(self) -> tuple[Node, Node]:
        owners = self.block.model.declared_by[self.block.table[:, 0]]
        lower, upper = (end[owners[:, 1], owners[:, 2]] for end in self.priors[0].bounds)
        return lower, upper

    def between(self, base: Distribution, lower: Node, upper: Node) -> Node:
        ends = zip((lower, upper), base.bounds, strict=True)
        cuts = [None if end.equals(float(data(own).table)) else end for end, own in ends]
        return (base if cuts[0] is None and cuts[1] is None else Truncated(base, *cuts)).draw((self.block.units,))

    def given(self, site: Site, first: Value, second: Value) -> Callable[[], Vector]:
        for i, value in enumerate((first, second)):
            site.code.state[site.slot(self.arguments, i)] = value
        return lambda: self.draw(site)

    def without_draw(self, site: Site) -> None:
        site.code.state[site.slot(self.arguments, 0)] = math.nan


class NormalConditional(Tabulated):
    natural = (Normal, MvNormal, HalfNormal)

    def law(self, arguments: Node) -> Distribution:
        return Normal(self.graph, mean=arguments[:, 0], precision=arguments[:, 1])

    def drawn(self, law: Distribution) -> Node:
        return self.between(law, *self.bounds())

    def fit(self, visit: Visit) -> tuple[Callable[[], Vector], Value]:
        gradient, precision = coefficients.quadratic(visit)
        return self.given(visit.site, visit.here[0] + gradient[0] / precision[0], precision[0]), precision[0] > 0


class JointNormalConditional(Conditional):
    natural = (Normal, MvNormal)

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule)
        self._log_ratios = self.graph.allocate((self.block.units, 1))

    def fit(self, visit: Visit) -> tuple[Callable[[], Vector], Value]:
        code, size = visit.code, self.space.size
        gradient, chol = coefficients.factored_quadratic(visit)
        linalg.solve_lower(chol, gradient, size)

        def draw() -> Vector:
            step = random.fill_normal(code.vector(size))
            code.state[visit.site.slot(self._log_ratios)] = (gradient.dot(gradient) - step.dot(step)) / 2
            linalg.solve_lower_transposed(chol, step.fill(lambda i: step[i] + gradient[i]), size)
            return step.fill(lambda i: visit.here[i] + step[i])

        return draw, chol[size * size - 1] > 0

    def log_ratio(self, unit: int, at: Callable[[Node], Array]) -> Array:
        return np.asarray(at(slots(self._log_ratios[unit]))[0, 0])

    def without_draw(self, site: Site) -> None:
        site.code.state[site.slot(self._log_ratios)] = math.nan


class GammaConditional(Tabulated):
    """The log density is a log x - b x**power, so that power of x has a gamma distribution."""

    natural = (Gamma, InvGamma, Exponential)

    def law(self, arguments: Node) -> Distribution:
        return Gamma(self.graph, alpha=arguments[:, 0], rate=arguments[:, 1])

    def drawn(self, law: Distribution) -> Node:
        lower, upper = self.bounds()
        ends = [end**self.power for end in (lower, upper)][:: 1 if self.power > 0 else -1]
        powered = self.between(law, *ends)
        return minimum(maximum(maximum(powered ** (1 / self.power), TINY), lower), minimum(upper, 1 / TINY))

    def logged_draw(self, law: Distribution) -> tuple[Node, dict[int, Node]]:
        logged = self.graph.noise("log_gamma", (self.block.units,), law["alpha"]) - log(law["rate"])
        logged = self.graph.stored(logged[:, None] * (1 / self.power))
        return exp(logged), {LOWER: logged}

    def log_density(self, law: Distribution, x: Node) -> Node:
        return law.log_density(x**self.power) + (self.power - 1) * log(x)

    def fit(self, visit: Visit) -> tuple[Callable[[], Vector], Value]:
        a, rate = coefficients.log_and_power(visit, self.power)
        shape = (a + 1) / self.power
        return self.given(visit.site, shape, rate), (shape > 0) & (rate > 0)


class BetaConditional(Tabulated):
    natural = (Beta,)

    def law(self, arguments: Node) -> Distribution:
        return Beta(self.graph, a=arguments[:, 0], b=arguments[:, 1])

    def drawn(self, law: Distribution) -> Node:
        return self.between(law, *self.bounds())

    def logged_draw(self, law: Distribution) -> tuple[Node, dict[int, Node]]:
        a, b = (self.graph.noise("log_gamma", (self.block.units,), law[name])[:, None] for name in "ab")
        return expit(a - b), {LOWER: -softplus(b - a), UPPER: -softplus(a - b)}

    def fit(self, visit: Visit) -> tuple[Callable[[], Vector], Value]:
        a, b = coefficients.log_and_log_complement(visit)
        return self.given(visit.site, a + 1, b + 1), (a > -1) & (b > -1)


class DirichletConditional(Tabulated):
    natural = (Dirichlet,)

    def argument_count(self) -> int:
        return self.block.size

    def law(self, arguments: Node) -> Distribution:
        return Dirichlet(self.graph, alpha=arguments + 1)

    def logged_draw(self, law: Distribution) -> tuple[Node, dict[int, Node]]:
        logs = tensors.log_softmax(self.graph, self.graph.noise("log_gamma", self.block.table.shape, law["alpha"]))
        return exp(logs), {LOWER: logs}

    def fit(self, visit: Visit) -> tuple[Callable[[], Vector], Value]:
        visit.site.store(self.arguments, coefficients.logs(visit))
        return lambda: self.draw(visit.site), visit.code.value(True, wide=True)


class WishartConditional(Tabulated):
    """The log density is a logdet(M) - trace(S M) / 2, where M is the matrix or its inverse."""

    natural = (Wishart, InvWishart)

    def argument_count(self) -> int:
        return self.block.size + 1

    def law(self, arguments: Node) -> Distribution:
        order = math.isqrt(self.block.size)
        gradients = arguments[:, 1:].reshape((arguments.shape[0], order, order))
        scale = self.graph.stored(-self.power * (gradients + gradients.swapped()))
        df = 2 * arguments[:, 0] + self.power * (order + 1)
        if self.power < 0:
            return InvWishart(self.graph, df=df, scale=scale)
        return Wishart(self.graph, df=df, scale=tensors.matrix_routine(self.graph, "solve", scale, tensors.eye(order)))

    def fit(self, visit: Visit) -> tuple[Callable[[], Vector], Value]:
        site, order = visit.site, math.isqrt(self.block.size)
        a, gradients = coefficients.log_determinant_and_trace(visit, self.power, order)
        site.code.state[site.slot(self.arguments, 0)] = a
        site.store(self.arguments[:, 1:], gradients)
        return lambda: self.draw(site), site.code.value(True, wide=True)
