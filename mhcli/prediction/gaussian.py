"""Part of a normal or Student t vector: drawn given the rest, or scored without it."""

import math
from collections.abc import Iterator

import numpy as np

from mhcli.arrays import Array
from mhcli.distributions import Distribution
from mhcli.distributions.compound import Mixture
from mhcli.distributions.multivariate import MvNormal, MvStudentT
from mhcli.errors import InputError
from mhcli.graph import tensors
from mhcli.graph.nodes import Node, sqrt, square, where
from mhcli.model.variables import Factor

# New points of a smooth process may lie so close together that their covariance is singular but for rounding.
_JITTER = 1e-12


def patterns(flags: Array) -> Iterator[tuple[Array, Array]]:
    """Each distinct row of flags, and the rows that have it."""
    distinct, kinds = np.unique(flags, axis=0, return_inverse=True)
    for kind, pattern in enumerate(distinct):
        yield pattern, np.flatnonzero(kinds.ravel() == kind)


class Vectors:
    """Some events of a factor, of which the same elements are `known`."""

    def __init__(self, factor: Factor, events: Array, known: Array) -> None:
        assert factor.value is not None and factor.distribution is not None
        self._factor, self._graph, self._events = factor, factor.distribution.graph, events
        self._known, self._rest = np.flatnonzero(known), np.flatnonzero(~known)
        self._batch = np.unravel_index(factor.events[events], factor.batch)
        self._shape, self._value = factor.batch, factor.by_event(factor.value)[events][:, self._known]

    def _own(self, argument: Node, event: tuple[int, ...]) -> Node:
        """An argument for these events. One that all share stays single, so that it is factorised once."""
        if math.prod(argument.shape[: argument.ndim - len(event)]) == 1:
            return argument.reshape((1, *event))
        return argument.with_shape((*self._shape, *event))[self._batch]

    def _mean(self, family: MvNormal) -> Node:
        return self._factor.by_event(family["mean"])[self._events]

    def _covariance(self, family: MvNormal) -> Node:
        matrix = self._own(family[family.form], family.event_shape * 2)
        if family.form == "precision":
            root = tensors.matrix_routine(
                self._graph, "solve_lower", family.cholesky(matrix), tensors.eye(matrix.shape[-1])
            )
            return tensors.matmul(self._graph, root.swapped(), root)
        if family.form == "chol":
            matrix = where(np.tri(matrix.shape[-1], dtype=bool), matrix, 0.0)
            return tensors.matmul(self._graph, matrix, matrix.swapped())
        rows, columns = np.indices(matrix.shape[1:])
        return matrix[:, np.maximum(rows, columns), np.minimum(rows, columns)]

    def _cholesky(self, family: MvNormal) -> Node:
        """The Cholesky factor with the known elements first."""
        order = np.concatenate([self._known, self._rest])
        if family.form == "chol" and (np.diff(order) > 0).all():
            return self._own(family.factor, family.event_shape * 2)
        spread = 1 + _JITTER * np.diag(np.arange(len(order)) >= len(self._known))
        return family.cholesky(self._covariance(family)[:, order[:, None], order] * spread)

    def draw(self) -> Node:
        """The other elements, an event a row."""
        if not isinstance(family := self._factor.distribution, MvNormal):
            problem = f"in {self._factor.title}: part of a vector cannot be drawn given the rest"
            hint = "If its length comes from the data, the new data may have changed it: give it as a number."
            raise InputError(problem, self._factor.place, hint=hint)
        graph, count, mean, chol = self._graph, len(self._known), self._mean(family), self._cholesky(family)
        residual = (self._value - mean[:, self._known])[..., None]
        white = graph.stored(tensors.matrix_routine(graph, "solve_lower", chol[:, :count, :count], residual)[..., 0])
        noise = graph.noise("normal", (len(self._events), len(self._rest)))
        if isinstance(family, MvStudentT):
            df = self._own(family["df"], ())
            spread = (df + tensors.total(graph, square(white))) / 2
            noise = noise * sqrt(spread / graph.noise("gamma", (len(self._events),), (df + count) / 2))[:, None]
        deviation = tensors.matvec(graph, chol[:, count:], tensors.concatenate(graph, [white, noise]))
        return mean[:, self._rest] + deviation

    def log_marginal(self) -> Node:
        """The log density of the known elements alone."""
        return self._marginal(self._factor.distribution).logpdf(self._value).with_shape((len(self._events),))

    def _marginal(self, family: Distribution | None) -> Distribution:
        if isinstance(family, Mixture):
            weights = self._own(family["weights"], (len(family.components),))
            return Mixture(self._graph, weights, [self._marginal(each) for each in family.components])
        if not isinstance(family, MvNormal):
            raise InputError(f"in {self._factor.title}: part of a vector has no density", self._factor.place)
        mean, matrix = (
            self._mean(family)[:, self._known],
            self._covariance(family)[:, self._known[:, None], self._known],
        )
        if isinstance(family, MvStudentT):
            return MvStudentT(self._graph, df=self._own(family["df"], ()), mean=mean, scale=matrix)
        return MvNormal(self._graph, mean=mean, cov=matrix)
