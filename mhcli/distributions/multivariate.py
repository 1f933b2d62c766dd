"""Distributions of vectors and matrices."""

import math
from functools import cached_property
from typing import ClassVar

import numpy as np

from mhcli.arrays import Shape
from mhcli.distributions.base import LOG_2PI, Condition, Distribution
from mhcli.distributions.discrete import is_count
from mhcli.distributions.enumerated import BetaBinomial, are_weights, log_shares
from mhcli.distributions.positive import TINY, Beta
from mhcli.distributions.real import t_scale
from mhcli.distributions.saddle_point import is_large, log_gamma_by_log, log_poissons, plain_unless
from mhcli.errors import InputError
from mhcli.graph import tensors
from mhcli.graph.graph import ZERO_SLOT
from mhcli.graph.nodes import (
    Like,
    Node,
    checked_size,
    data,
    exp,
    floor,
    lbeta,
    lgamma,
    log,
    log1p,
    log_poisson,
    maximum,
    minimum,
    slots,
    sqrt,
    square,
    weigh,
    where,
)
from mhcli.graph.sparse_matrices import SparseMatrix

# Room for the rounding in typed-out data.
_TOLERANCE = 1e-6


class Multivariate(Distribution):
    def total(self, x: Node, axes: int = 1) -> Node:
        return tensors.total(self.graph, x.reshape((*x.shape[: x.ndim - axes], math.prod(x.shape[x.ndim - axes :]))))

    def everywhere(self, holds: Node, axes: int = 1) -> Node:
        return self.total(~holds, axes).eq(0)

    def cholesky(self, matrix: Node) -> Node:
        return tensors.matrix_routine(self.graph, "cholesky", matrix)

    def log_diagonal(self, factor: Node) -> Node:
        """Half the log determinant of the matrix that has this Cholesky factor."""
        return self.graph.stored(self.total(log(tensors.diagonal(factor))))

    def order_of(self, name: str) -> int:
        rows, columns = self[name].shape[-2:]
        if rows != columns or not rows:
            raise InputError(f"{name} must be a square matrix, but it is {rows} x {columns}")
        return rows

    def is_symmetric(self, matrix: Node) -> Node:
        sds = sqrt(abs(tensors.diagonal(matrix)))
        return self.everywhere(abs(matrix - matrix.swapped()) <= _TOLERANCE * sds[..., None] * sds[..., None, :], 2)

    def is_positive_definite(self, name: str, factor: Node) -> list[Condition]:
        """A matrix of parameters needs no check: where it has no Cholesky factor, the density is NaN by itself."""
        if not factor.is_data:
            return []
        holds = self.is_symmetric(self[name]) & (self.log_diagonal(factor) > -math.inf)
        return [(holds, f"{name} must be symmetric and positive definite")]


class MvNormal(Multivariate):
    name = "mvnormal"
    parameters: ClassVar = {"mean": 1, "cov": 2}
    alternatives: ClassVar = {"precision": "cov", "chol": "cov"}

    @cached_property
    def form(self) -> str:
        return next(name for name in self.args if self.rank_of(name) == 2)

    @cached_property
    def event_shape(self) -> Shape:
        order, length = self.order_of(self.form), self["mean"].shape[-1]
        if length not in (1, order):
            raise InputError(f"mean has {length} elements, but {self.form} is {order} x {order}")
        return (order,)

    @cached_property
    def factor(self) -> Node:
        matrix = self[self.form]
        return (
            where(np.tri(*self.event_shape, dtype=bool), matrix, 0.0) if self.form == "chol" else self.cholesky(matrix)
        )

    @cached_property
    def sparse_precision(self) -> SparseMatrix | None:
        """One matrix for the whole batch, if it is mostly zeros."""
        matrix = self[self.form]
        if self.form != "precision" or math.prod(matrix.shape[:-2]) > 1:
            return None
        return SparseMatrix.of(self.graph, matrix.reshape(self.event_shape * 2))

    def conditions(self) -> list[Condition]:
        if self.sparse_precision is not None and not self[self.form].is_data:
            return super().conditions()
        if self.form != "chol":
            return [*super().conditions(), *self.is_positive_definite(self.form, self.factor)]
        triangular = self.everywhere(self.factor.eq(self["chol"]), 2) & (self.log_diagonal(self.factor) > -math.inf)
        return [(triangular, "chol must be lower triangular, with a positive diagonal")]

    def contains(self, x: Node) -> Node:
        return self.everywhere(abs(x) < math.inf) if x.is_data else data(True)

    def distance_and_log_det(self, x: Node) -> tuple[Node, Node]:
        """The squared Mahalanobis distance, and half the log determinant of the covariance."""
        residual = (x - self["mean"])[..., None]
        if (sparse := self.sparse_precision) is not None:
            return sparse.quadratic_form(residual[..., 0]), -0.5 * sparse.log_determinant()
        if self.form == "precision":
            white = tensors.matmul(self.graph, self.factor.swapped(), residual)
            return self.total(square(white), 2), -self.log_diagonal(self.factor)
        white = tensors.matrix_routine(self.graph, "solve_lower", self.factor, residual)
        return self.total(square(white), 2), self.log_diagonal(self.factor)

    def log_density(self, x: Node) -> Node:
        distance, log_det = self.distance_and_log_det(x)
        return -0.5 * distance - log_det - self.event_shape[0] * LOG_2PI / 2

    def deviation(self, batch: Shape) -> Node:
        chol = self.factor
        if self.form == "precision":
            chol = tensors.matrix_routine(self.graph, "solve_lower", chol, tensors.eye(*self.event_shape)).swapped()
        return tensors.matvec(self.graph, chol, self.graph.noise("normal", (*batch, *self.event_shape)))

    def draw(self, batch: Shape) -> Node:
        return self["mean"] + self.deviation(batch)


class MvStudentT(MvNormal):
    name = "mvstudent_t"
    parameters: ClassVar = {"df": 0, "mean": 1, "scale": 2}
    alternatives: ClassVar = {}
    positive = ("df",)

    def log_density(self, x: Node) -> Node:
        (distance, log_det), df, half = self.distance_and_log_det(x), self["df"], self.event_shape[0] / 2
        constant = math.lgamma(half) - lbeta(df / 2, half) - half * log(math.pi * df)
        return constant - log_det - (df / 2 + half) * log1p(distance / df)

    def draw(self, batch: Shape) -> Node:
        return self["mean"] + self.deviation(batch) * t_scale(self.graph, self["df"], batch)[..., None]


class Dirichlet(Multivariate):
    name = "dirichlet"
    parameters: ClassVar = {"alpha": 1}
    structure = "simplex"

    @property
    def event_shape(self) -> Shape:
        if self["alpha"].shape[-1] < 2:
            raise InputError("alpha must be a list of at least 2 numbers", hint="For K equal ones, write a * ones(K).")
        return self["alpha"].shape[-1:]

    @property
    def bounds(self) -> tuple[Like, Like]:
        return 0.0, 1.0

    def conditions(self) -> list[Condition]:
        return [(self.everywhere(self["alpha"] > 0), "alpha must be positive")]

    def contains(self, x: Node) -> Node:
        return self.everywhere(x > 0) & (abs(self.total(x) - 1) < _TOLERANCE)

    def log_density(self, x: Node) -> Node:
        alpha = self["alpha"]
        total = self.graph.stored(self.total(alpha))
        cancels = is_large(total)
        each = plain_unless(
            cancels[..., None] if cancels.ndim else cancels,
            lambda kept: weigh(kept * (alpha - 1), log(x)) - weigh(kept, lgamma(alpha)),
            lambda: log_poissons(alpha, total[..., None], x, log(x)) + log(alpha) - log(x),
        )
        return self.total(each) + plain_unless(
            cancels, lambda kept: weigh(kept, lgamma(total)), lambda: -log_gamma_by_log(total, total, log(total))
        )

    def draw(self, batch: Shape) -> Node:
        logs = self.graph.noise("log_gamma", (*batch, *self.event_shape), self["alpha"])
        return maximum(exp(tensors.log_softmax(self.graph, logs)), TINY)


class Multinomial(Multivariate):
    name = "multinomial"
    parameters: ClassVar = {"n": 0, "p": 1}
    discrete = True
    structure = "composition"

    @property
    def event_shape(self) -> Shape:
        return self["p"].shape[-1:]

    @property
    def bounds(self) -> tuple[Like, Like]:
        return 0, self["n"][..., None]

    def conditions(self) -> list[Condition]:
        return [is_count(self["n"], "n"), *are_weights(self, self["p"], "p")]

    def contains(self, x: Node) -> Node:
        return self.everywhere((x >= 0) & floor(x).eq(x)) & self.total(x).eq(self["n"])

    def log_density(self, x: Node) -> Node:
        n, logs = self["n"], log_shares(self, self["p"])
        cancels = is_large(n)
        each = plain_unless(
            cancels[..., None] if cancels.ndim else cancels,
            lambda kept: weigh(kept * x, logs) - weigh(kept, lgamma(x + 1)),
            lambda: log_poissons(x, n[..., None], exp(logs), logs),
        )
        return self.total(each) + plain_unless(
            cancels, lambda kept: weigh(kept, lgamma(n + 1)), lambda: -log_poisson(n, 0.0, log(n))
        )

    def draw(self, batch: Shape) -> Node:
        """Each count is binomial, given what the earlier ones have left."""
        shape, p = (*batch, *self.event_shape), self["p"]
        later = tensors.cumsum(self.graph, p[..., ::-1])[..., ::-1]
        taken = self.graph.allocate(shape)
        before = slots(np.concatenate([np.full((*batch, 1), ZERO_SLOT), taken[..., :-1]], axis=-1))
        share = where(later > 0, minimum(p / later, 1.0), 0.0)
        counts = self.graph.noise("binomial", shape, self["n"][..., None] - before, share)
        self.graph.assign(taken, before + counts)
        return counts


class DirichletMultinomial(Multinomial):
    name = "dirichlet_multinomial"
    parameters: ClassVar = {"n": 0, "alpha": 1}

    @property
    def event_shape(self) -> Shape:
        return self._shares.event_shape

    @cached_property
    def _shares(self) -> Dirichlet:
        return Dirichlet(self.graph, alpha=self["alpha"])

    def conditions(self) -> list[Condition]:
        return [is_count(self["n"], "n"), *self._shares.conditions()]

    def log_density(self, x: Node) -> Node:
        """Each count is beta-binomial, given the later ones' total. That form stays accurate at any size."""
        alpha = self.graph.stored(self["alpha"])
        counts, weights = (tensors.cumsum(self.graph, each[..., ::-1])[..., ::-1] for each in (x, alpha))
        each = BetaBinomial(self.graph, n=counts[..., :-1], a=alpha[..., :-1], b=weights[..., 1:])
        return self.total(each.log_density(x[..., :-1]))

    def draw(self, batch: Shape) -> Node:
        return Multinomial(self.graph, n=self["n"], p=self.graph.stored(self._shares.draw(batch))).draw(batch)


class MatrixValued(Multivariate):
    def contains(self, x: Node) -> Node:
        return self.is_symmetric(x) & self.everywhere(tensors.diagonal(self.factor_of(x)) > 0)

    def factor_of(self, x: Node) -> Node:
        if x not in self._factors:
            self._factors[x] = self.cholesky(x)
        return self._factors[x]

    @cached_property
    def _factors(self) -> dict[Node, Node]:
        return {}

    def outer(self, factor: Node) -> Node:
        """A draw from its factor. One that is singular within rounding is shrunk just enough to be factorised again."""
        factor, order = self.graph.stored(factor), self.event_shape[0]
        shrinkage = np.where(np.eye(order, dtype=bool), 1.0, 1 - 4 * (order + 1) * np.finfo(float).eps)
        return tensors.matmul(self.graph, factor, factor.swapped()) * shrinkage


class Wishart(MatrixValued):
    name = "wishart"
    parameters: ClassVar = {"df": 0, "scale": 2}
    structure = "covariance"

    @property
    def event_shape(self) -> Shape:
        return (self.order_of("scale"),) * 2

    def conditions(self) -> list[Condition]:
        least = self.event_shape[0] - 1
        enough = (self["df"] > least, f"df must be above {least}")
        return [enough, *self.is_positive_definite("scale", self.factor_of(self["scale"]))]

    def ratio_density(self, numerator: Node, denominator: Node, x: Node) -> Node:
        """The density that Wishart's and its inverse share, in which a trace has one matrix over the other."""
        df, order = self["df"], self.event_shape[0]
        numerator, denominator = self.factor_of(numerator), self.factor_of(denominator)
        # Bartlett's factor: its diagonal is the root of chi-squared variates, and the rest is normal.
        ratio = tensors.matrix_routine(self.graph, "solve_lower", denominator, numerator)
        index, diagonal, half = np.arange(order), tensors.diagonal(ratio), df[..., None] / 2
        logged = 2 * (log(tensors.diagonal(numerator)) - log(tensors.diagonal(denominator))) - math.log(2)
        shapes, variates = half - index / 2, square(diagonal) / 2
        on_diagonal = plain_unless(
            is_large(half),
            lambda kept: kept * half * logged - kept * variates - weigh(kept, lgamma(shapes)),
            lambda: log_gamma_by_log(shapes, variates, logged) + index / 2 * logged,
        )
        below = self.total(square(ratio[(..., *np.tril_indices(order, -1))])) / 2
        constant = order * (order - 1) / 4 * math.log(math.pi)
        return self.total(on_diagonal) - below - (order + 1) * self.log_diagonal(self.factor_of(x)) - constant

    def log_density(self, x: Node) -> Node:
        return self.ratio_density(x, self["scale"], x)

    def bartlett(self, batch: Shape) -> Node:
        """The Cholesky factor of a draw with the identity for its scale."""
        order = self.event_shape[0]
        chi = sqrt(2 * self.graph.noise("gamma", (*batch, order), (self["df"][..., None] - np.arange(order)) / 2))
        below = where(np.tri(order, k=-1, dtype=bool), self.graph.noise("normal", (*batch, order, order)), 0.0)
        return where(np.eye(order, dtype=bool), chi[..., None], below)

    def draw(self, batch: Shape) -> Node:
        return self.outer(tensors.matmul(self.graph, self.factor_of(self["scale"]), self.bartlett(batch)))


class InvWishart(Wishart):
    name = "inv_wishart"

    def log_density(self, x: Node) -> Node:
        return self.ratio_density(self["scale"], x, x)

    def draw(self, batch: Shape) -> Node:
        chol = self.factor_of(self["scale"]).swapped()
        return self.outer(tensors.matrix_routine(self.graph, "solve_lower", self.bartlett(batch), chol).swapped())


class Lkj(MatrixValued):
    """Correlation matrices, with density proportional to the determinant to the power eta - 1."""

    name = "lkj"
    parameters: ClassVar = {"size": 0, "eta": 0}
    positive = ("eta",)
    structure = "correlation"

    @cached_property
    def event_shape(self) -> Shape:
        size = self["size"]
        if not size.is_data or size.table.ndim or not float(size.table).is_integer() or size.table < 2:
            raise InputError("the size of lkj must be one integer from the data, at least 2")
        return checked_size((int(size.table),) * 2)

    @property
    def bounds(self) -> tuple[Like, Like]:
        return -1.0, 1.0

    def contains(self, x: Node) -> Node:
        return super().contains(x) & self.everywhere(abs(tensors.diagonal(x) - 1) < _TOLERANCE)

    def log_density(self, x: Node) -> Node:
        # Lewandowski, Kurowicka and Joe (2009), equation 16, with Legendre's duplication formula.
        rest = np.arange(1, self.event_shape[0])
        shape = self["eta"][..., None] + (rest - 1) / 2
        log_normaliser = self.total(rest * lbeta(shape, 0.5))
        factor = self.factor_of(x)
        log_det = 2 * self.log_diagonal(factor)
        if not is_large(self["eta"]).equals(0):
            # Near the identity, only the rest of each row of the factor knows how far its diagonal is from 1.
            rest_of_row = self.total(square(where(np.tri(len(rest) + 1, k=-1, dtype=bool), factor, 0.0)))
            log_det = self.total(where(rest_of_row < 0.5, log1p(-rest_of_row), 2 * log(tensors.diagonal(factor))))
        return (self["eta"] - 1) * log_det - log_normaliser

    def draw(self, batch: Shape) -> Node:
        """The onion method: each row of the factor is a direction and a length."""
        order = self.event_shape[0]
        row = np.arange(order)
        squared_length = Beta(
            self.graph, a=data(np.maximum(row, 1) / 2), b=self["eta"][..., None] + (order - 1 - row) / 2
        )
        length = where(row > 0, squared_length.draw((*batch, order)), 0.0)
        normals = where(np.tri(order, k=-1, dtype=bool), self.graph.noise("normal", (*batch, order, order)), 0.0)
        rescale = where(row > 0, sqrt(length / self.total(square(normals))), 0.0)
        unit = np.eye(order, dtype=bool)
        return where(unit, 1.0, self.outer(where(unit, sqrt(1 - length)[..., None], normals * rescale[..., None])))
