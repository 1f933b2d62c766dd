"""Every operation that turns whole arrays into one, for `Opaque` stages: as `operations` has the elementwise ones."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.jit import linalg, matrix_functions, sorting
from mhcli.jit.memory import Vector
from mhcli.jit.values import fma, where


@dataclass(frozen=True)
class ArrayOperation:
    # Of the result, from those of the inputs.
    shape: Callable[..., Shape]
    # On a batch. An input that it cannot take gives NaN, as in the compiled code.
    numpy: Callable[..., Array]
    # Takes the first input's order and then the inputs, which it may overwrite.
    forward: Callable[..., Vector]
    # Takes that order, the result, the result's adjoint and a way to load each input; gives the inputs' adjoints.
    reverse: Callable[[int, Vector, Vector, Callable[[int], Vector]], Sequence[Vector]]
    # In multiply-adds, from the shapes of the inputs.
    cost: Callable[..., float]
    # For conjugacy: a factor of the first input comes out to this power, or as a log. It is linear in any other input.
    degree: float | Literal["log"] | None = None


def _or_nan(function: Callable[..., Array]) -> Callable[..., Array]:
    def each(*inputs: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                return function(*inputs)
        except np.linalg.LinAlgError:
            if not (batch := np.broadcast_shapes(*(x.shape[:-2] for x in inputs))):
                return np.full(inputs[-1].shape, np.nan)
            rows = zip(*(np.broadcast_to(x, (*batch, *x.shape[-2:])) for x in inputs), strict=True)
            return np.stack([each(*row) for row in rows])

    return each


def _cholesky(n: int, a: Vector) -> Vector:
    linalg.cholesky(a, a, n)
    return a


def _cholesky_reverse(n: int, lower: Vector, adjoint: Vector, _: object) -> list[Vector]:
    linalg.cholesky_adjoint(lower, adjoint, adjoint, n)
    return [adjoint]


def _solve(is_lower: bool, n: int, a: Vector, b: Vector) -> Vector:
    (linalg.solve_lower if is_lower else linalg.solve)(a, b, n, b.size // n)
    return b


def _solve_reverse(is_lower: bool, n: int, x: Vector, adjoint: Vector, load: Callable[[int], Vector]) -> list[Vector]:
    code, a, columns = x.code, load(0), x.size // n
    if is_lower:
        linalg.solve_lower_transposed(a, adjoint, n, columns)
    else:
        linalg.solve(linalg.transpose(a, n), adjoint, n, columns)
    a.fill(lambda _: 0.0)
    for i in code.loop(n):
        for j in code.loop(i + 1 if is_lower else n):
            for k in code.each(columns):
                a[i * n + j] = fma(-adjoint[i * columns + k], x[j * columns + k], a[i * n + j])
    return [a, adjoint]


def _numpy_logdet(a: Array) -> Array:
    sign, size = np.linalg.slogdet(a)
    return np.where(sign < 0, np.nan, size)


def _logdet(n: int, a: Vector) -> Vector:
    size, sign = linalg.solve(a, a, n, 0)
    return a.part(0, 1).fill(lambda _: where(sign < 0, math.nan, size))


def _logdet_reverse(n: int, _: Vector, adjoint: Vector, load: Callable[[int], Vector]) -> list[Vector]:
    inverse = adjoint.code.vector(n * n).fill(lambda i: where(adjoint.code.value(i % (n + 1)).eq(0), adjoint[0], 0.0))
    linalg.solve(linalg.transpose(load(0), n), inverse, n, n)
    return [inverse]


def _where_finite(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    def checked(a: Array) -> Array:
        is_finite = np.isfinite(a).all(axis=(-2, -1), keepdims=True)
        with np.errstate(all="ignore"):
            return np.where(is_finite, function(np.where(is_finite, a, 0.0)), np.nan)

    return checked


def _numpy_expm(a: Array) -> Array:
    from scipy.linalg import expm

    return np.asarray(expm(a))


def _numpy_eigh(a: Array) -> Array:
    values, vectors = np.linalg.eigh(a)
    first = np.argmax(abs(vectors) > matrix_functions.SIGNED_FROM, axis=-2, keepdims=True)
    rows = (vectors * np.sign(np.take_along_axis(vectors, first, axis=-2))).swapaxes(-1, -2)
    return np.concatenate([values[..., None, :], rows], axis=-2)


def _cost(*inputs: Shape) -> float:
    return inputs[0][0] * math.prod(inputs[-1])


def _solver(is_lower: bool) -> ArrayOperation:
    numpy = _or_nan(lambda a, b: np.linalg.solve(np.tril(a) if is_lower else a, b))
    forward, reverse = partial(_solve, is_lower), partial(_solve_reverse, is_lower)
    return ArrayOperation(lambda a, b: b, numpy, forward, reverse, _cost, -1)


ARRAY_OPERATIONS: dict[str, ArrayOperation] = {
    "cholesky": ArrayOperation(lambda a: a, _or_nan(np.linalg.cholesky), _cholesky, _cholesky_reverse, _cost, 0.5),
    "solve_lower": _solver(is_lower=True),
    "solve": _solver(is_lower=False),
    "logdet": ArrayOperation(lambda a: (), _or_nan(_numpy_logdet), _logdet, _logdet_reverse, _cost, "log"),
    "expm": ArrayOperation(
        lambda a: a,
        _where_finite(_numpy_expm),
        lambda n, a: matrix_functions.expm(a, n),
        lambda n, _, seed, load: [matrix_functions.expm(linalg.transpose(load(0), n), n, seed)],
        lambda a: 25 * _cost(a),
    ),
    # The eigenvalues, and below them a row for each vector.
    "eigh": ArrayOperation(
        lambda a: (a[0] + 1, a[0]),
        lambda a: _where_finite(_numpy_eigh)(np.tril(a)),
        lambda n, a: matrix_functions.eigh(a, n),
        lambda n, result, seed, _: [matrix_functions.eigh_adjoint(result, seed, n)],
        lambda a: 30 * _cost(a),
    ),
}
SORT = ArrayOperation(
    lambda x: x,
    np.sort,
    lambda _, x: sorting.sort(x),
    lambda _, __, seed, load: [sorting.sort_adjoint(load(0), seed)],
    lambda x: x[0] * math.log2(2 * x[0]) ** 2,
)
