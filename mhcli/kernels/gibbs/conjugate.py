"""Draws from conjugate conditionals.

The structure has already fixed the family, so the gradient at a point where one monomial dwarfs the others gives that
monomial's coefficient to full precision. One mechanism thus serves any expression, temperature or tilt.
"""

import math
from collections.abc import Callable

from mhcli.blocks.block import Computed
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.context import Site
from mhcli.blocks.location_scale import total
from mhcli.blocks.newton import neg_hessian
from mhcli.blocks.support import foreign_constraints
from mhcli.distributions import Distribution
from mhcli.distributions.compound import Truncated
from mhcli.distributions.multivariate import Dirichlet, InvWishart, MvNormal, Wishart
from mhcli.distributions.positive import TINY, Beta, Exponential, Gamma, HalfNormal, InvGamma
from mhcli.distributions.real import Normal
from mhcli.graph import tensors
from mhcli.graph.nodes import Node, data, maximum, minimum, slots
from mhcli.jit import linalg, random
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value, where
from mhcli.kernels.base import Kernel
from mhcli.kernels.gibbs.families import may_spoil_arguments
from mhcli.kernels.gibbs.rule import Rule

_FAR, _EDGE = 2.0**130, 2.0**-53
_MOST_TRIES = 100


class Conditional(Kernel):
    """Under a `require`, it draws until that holds. Where it gets no draw, a slice step stands in.

    Whether that happens does not depend on the block's own value, so the target stays invariant.
    """

    # Priors under which the conditional is always proper.
    natural: tuple[type[Distribution], ...] = ()

    def __init__(self, rule: Rule) -> None:
        self.block = block = rule.block
        self.power, self.graph, self.space = rule.power, block.context.graph, Space(block, "raw")
        self.priors = block.model.priors_of(block.table)
        constrained, self.fallback = bool(foreign_constraints(block)), None
        self.is_checked = constrained or (rule.family != "wishart" and may_spoil_arguments(block))
        bases = [getattr(factor.distribution, "base", factor.distribution) for factor in self.priors]
        if constrained or not all(type(base) in self.natural for base in bases):
            from mhcli.kernels.slice import Slice, SliceOptions

            self.fallback = Slice(block, SliceOptions.model_construct(width=1, space="unconstrained"))

    def fit(self, visit: Visit) -> tuple[Callable[[], Vector], Value]:
        """The means to draw from the conditional, and whether it is proper."""
        raise NotImplementedError

    def step(self, site: Site) -> None:
        code, visit = site.code, Visit(self.space, site, evaluate=False)
        draw, proper = self.fit(visit)
        point, found = visit.here.copy(), code.variable(False)
        if self.is_checked:
            tries = code.variable(0.0)
            with code.while_(lambda: proper & ~found.value & (tries.value < _MOST_TRIES)):
                found.value = visit.move(point.assign(draw())) > -math.inf
                tries.value += 1
        else:
            visit.place(point.assign(draw()))
            found.value = proper & (total(point, abs) < math.inf)
        if self.fallback is None:
            self.block.count(site, "nan", ~found.value)
            visit.settle(found.value, point, visit.density)
            return
        with code.masked(found.value):
            visit.settle(found.value, point, visit.density)
        with code.when(~found.value):
            visit.undo()
            self.fallback.step(site)

    def gradient_at(self, visit: Visit, element: Callable[[Operand], Operand]) -> Vector:
        return visit.probe(visit.code.vector(self.space.size).fill(element))


class Tabulated(Conditional):
    """A conditional that is one of the language's own distributions, with its arguments in slots."""

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule)
        self.arguments = self.graph.allocate((self.block.units, self.argument_count()))
        self.draw = Computed(self.block, self.drawn(slots(self.arguments)))

    def argument_count(self) -> int:
        return 2

    def drawn(self, arguments: Node) -> Node:
        raise NotImplementedError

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


class NormalConditional(Tabulated):
    natural = (Normal, MvNormal, HalfNormal)

    def drawn(self, arguments: Node) -> Node:
        return self.between(Normal(self.graph, mean=arguments[:, 0], precision=arguments[:, 1]), *self.bounds())

    def fit(self, visit: Visit) -> tuple[Callable[[], Vector], Value]:
        precision = visit.code.vector(1)
        gradient = neg_hessian(self.space, visit.site, visit.here, lambda _: _FAR, precision)
        return self.given(visit.site, visit.here[0] + gradient[0] / precision[0], precision[0]), precision[0] > 0


class JointNormalConditional(Conditional):
    natural = (Normal, MvNormal)

    def fit(self, visit: Visit) -> tuple[Callable[[], Vector], Value]:
        code, size = visit.code, self.space.size
        chol = code.vector(size * size)
        gradient = neg_hessian(self.space, visit.site, visit.here, lambda _: _FAR, chol)
        linalg.cholesky(chol, chol, size)
        linalg.solve_lower(chol, gradient, size)

        def draw() -> Vector:
            step = random.fill_normal(code.vector(size))
            linalg.solve_lower_transposed(chol, step.fill(lambda i: step[i] + gradient[i]), size)
            return step.fill(lambda i: visit.here[i] + step[i])

        return draw, chol[size * size - 1] > 0


class GammaConditional(Tabulated):
    """The log density is a log x - b x**power, so that power of x has a gamma distribution."""

    natural = (Gamma, InvGamma, Exponential)

    def drawn(self, arguments: Node) -> Node:
        lower, upper = self.bounds()
        ends = [end**self.power for end in (lower, upper)][:: 1 if self.power > 0 else -1]
        powered = self.between(Gamma(self.graph, alpha=arguments[:, 0], rate=arguments[:, 1]), *ends)
        return minimum(maximum(maximum(powered ** (1 / self.power), TINY), lower), minimum(upper, 1 / TINY))

    def fit(self, visit: Visit) -> tuple[Callable[[], Vector], Value]:
        small, large = _FAR ** (-1 / self.power), _FAR ** (1 / self.power)
        a = self.gradient_at(visit, lambda _: small)[0] * small
        excess = (a - self.gradient_at(visit, lambda _: large)[0] * large) / self.power
        shape = (a + 1) / self.power
        return self.given(visit.site, shape, excess * (1 / _FAR)), (shape > 0) & (excess > 1e-6 * abs(a))


class BetaConditional(Tabulated):
    natural = (Beta,)

    def drawn(self, arguments: Node) -> Node:
        return self.between(Beta(self.graph, a=arguments[:, 0], b=arguments[:, 1]), *self.bounds())

    def fit(self, visit: Visit) -> tuple[Callable[[], Vector], Value]:
        low, high = (self.gradient_at(visit, lambda _: _EDGE)[0], self.gradient_at(visit, lambda _: 1 - _EDGE)[0])
        # The derivative is a / x - b / (1 - x). Nearer to 0 than this, a term written with 1 - x would lose x.
        a, b = (low - high * _EDGE) * _EDGE, (low * _EDGE - high) * _EDGE
        return self.given(visit.site, a + 1, b + 1), (a > -1) & (b > -1)


class DirichletConditional(Tabulated):
    natural = (Dirichlet,)

    def argument_count(self) -> int:
        return self.block.size

    def drawn(self, arguments: Node) -> Node:
        return Dirichlet(self.graph, alpha=arguments + 1).draw((self.block.units,))

    def fit(self, visit: Visit) -> tuple[Callable[[], Vector], Value]:
        visit.site.store(self.arguments, self.gradient_at(visit, lambda _: 1.0))
        return lambda: self.draw(visit.site), visit.code.value(True, wide=True)


class WishartConditional(Tabulated):
    """The log density is a logdet(M) - trace(S M) / 2, where M is the matrix or its inverse."""

    natural = (Wishart, InvWishart)

    def argument_count(self) -> int:
        return self.block.size + 1

    def drawn(self, arguments: Node) -> Node:
        units, order = self.block.units, math.isqrt(self.block.size)
        gradients = arguments[:, 1:].reshape((units, order, order))
        scale = self.graph.stored(-self.power * (gradients + gradients.swapped()))
        df = 2 * arguments[:, 0] + self.power * (order + 1)
        if self.power < 0:
            return InvWishart(self.graph, df=df, scale=scale).draw((units,))
        inverse = tensors.matrix_routine(self.graph, "solve", scale, tensors.eye(order))
        return Wishart(self.graph, df=df, scale=inverse).draw((units,))

    def fit(self, visit: Visit) -> tuple[Callable[[], Vector], Value]:
        code, site, order = visit.code, visit.site, math.isqrt(self.block.size)

        def at_identity_times(factor: float) -> Vector:
            return self.gradient_at(visit, lambda i: where(code.value(i % (order + 1)).eq(0), factor, 0.0))

        small = _FAR**-self.power
        code.state[site.slot(self.arguments, 0)] = at_identity_times(small)[0] * (small * self.power)
        gradients = at_identity_times(1 / small)
        factor = 1.0 if self.power > 0 else small**-2
        site.store(self.arguments[:, 1:], gradients.fill(lambda i: gradients[i] * factor))
        return lambda: self.draw(site), code.value(True, wide=True)
