"""Location-scale distributions of candidates: a centre, plus a scale matrix times noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from mhcli.jit import linalg, maths, random
from mhcli.jit.code import Code
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value, fma, sqrt, where


class Candidate(Protocol):
    def draw(self) -> Vector: ...
    def log_density(self, point: Vector) -> Value: ...


def total(vector: Vector, term: Callable[[Value], Value]) -> Value:
    result = vector.code.variable(0.0)
    for i in vector.code.each(vector.size):
        result.value += term(vector[i])
    return result.value


@dataclass(frozen=True)
class Noise:
    """Independent in each coordinate but for `mvstudent_t`, whose coordinates share one heavy-tailed scale."""

    kind: str = "normal"
    df: float = math.inf

    def draw(self, into: Vector) -> Vector:
        code = into.code
        if self.kind == "uniform":
            return into.fill(lambda _: 2 * random.uniform(code) - 1)
        if self.kind == "laplace":
            return into.fill(lambda _: maths.log(random.uniform(code) / random.uniform(code)))
        if self.kind == "student_t":
            return into.fill(lambda _: random.student_t(code.real(self.df)))
        random.fill_normal(into)
        if self.kind == "normal":
            return into
        radius = self.radius(code)
        return into.fill(lambda i: into[i] * radius)

    def radius(self, code: Code) -> Value:
        """What turns a normal vector into a t."""
        if self.df in (2, 4, 6, 8, 10, 12):
            product = random.uniform(code)
            for _ in range(int(self.df) // 2 - 1):
                product *= random.uniform(code)
            half_chi_square = -maths.log_ordinary(product)
        else:
            half_chi_square = random.gamma(code.real(self.df / 2))
        return sqrt(self.df / 2 / half_chi_square)

    def log_density(self, z: Vector) -> Value:
        df, size = self.df, z.size
        if self.kind == "normal":
            return -0.5 * z.dot(z) - size * math.log(2 * math.pi) / 2
        if self.kind == "uniform":
            # The margin keeps rounding from putting a candidate outside the box that it was drawn from.
            return total(z, lambda each: where(abs(each) <= 1 + 1e-9, -math.log(2), -math.inf))
        if self.kind == "laplace":
            return -total(z, abs) - size * math.log(2)
        if self.kind == "student_t":
            return -(df + 1) / 2 * total(z, lambda each: maths.log1p(each * each / df)) + size * t_constant(df, 1)
        return -(df + size) / 2 * maths.log(fma(z.dot(z), 1 / df, 1.0)) + t_constant(df, size)


def t_constant(df: float, size: int) -> float:
    return math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size / 2 * math.log(df * math.pi)


class Turn(Protocol):
    """A matrix with a structure of its own, for kernels that need only its products. Both work in place."""

    def colour(self, x: Vector) -> Vector: ...
    def colour_transposed(self, x: Vector) -> Vector: ...


@dataclass(frozen=True)
class ScaleMatrix:
    """The linear map z -> factor * diagonal * (L z).

    L is `lower` or, with `inverted`, its inverse transposed; or else it is `turn`.
    """

    factor: Operand = 1.0
    diagonal: Vector | None = None
    lower: Vector | None = None
    inverted: bool = False
    # The log determinant, where it is known beforehand.
    log_det: Operand | None = None
    turn: Turn | None = None

    @property
    def is_diagonal(self) -> bool:
        return self.lower is None and self.turn is None

    def scale(self, i: Operand) -> Operand:
        """Of one row, apart from L."""
        return self.factor if self.diagonal is None else self.diagonal[i] * self.factor

    def _scaled(self, z: Vector, divide: bool = False) -> Vector:
        return z.code.vector(z.size).fill(lambda i: z[i] / self.scale(i) if divide else z[i] * self.scale(i))

    def apply(self, z: Vector) -> Vector:
        if self.turn is not None:
            turned = self.turn.colour(z.copy())
            return turned.fill(lambda i: turned[i] * self.scale(i))
        if self.lower is None:
            return self._scaled(z)
        turned = z.copy() if self.inverted else z.code.vector(z.size)
        if self.inverted:
            linalg.solve_lower_transposed(self.lower, turned, z.size)
        else:
            linalg.lower_times(self.lower, z, turned)
        return self._scaled(turned)

    def transposed(self, v: Vector) -> Vector:
        assert not self.inverted
        scaled = self._scaled(v)
        if self.lower is None:
            return scaled if self.turn is None else self.turn.colour_transposed(scaled)
        turned = v.code.vector(v.size)
        linalg.lower_transposed_times(self.lower, scaled, turned)
        return turned

    def solve(self, v: Vector) -> Vector:
        assert self.turn is None
        z = self._scaled(v, divide=True)
        if self.lower is not None and self.inverted:
            linalg.lower_transposed_times(self.lower, z.copy(), z)
        elif self.lower is not None:
            linalg.solve_lower(self.lower, z, v.size)
        return z

    def log_determinant(self, like: Vector) -> Operand:
        if self.log_det is not None:
            return self.log_det

        def element(i: Operand) -> Value:
            scale = like.code.real(self.scale(i))
            if self.lower is None:
                return scale
            return scale / self.lower[i * (like.size + 1)] if self.inverted else scale * self.lower[i * (like.size + 1)]

        return total(like.code.vector(like.size).fill(element), lambda each: maths.log(abs(each)))


class LocationScale:
    def __init__(self, centre: Vector, scale_matrix: ScaleMatrix, noise: Noise) -> None:
        self.centre, self.scale_matrix, self.noise = centre, scale_matrix, noise
        self._drawn: tuple[Vector, Vector] | None = None

    def draw(self) -> Vector:
        z = self.noise.draw(self.centre.code.vector(self.centre.size))
        point = self.scale_matrix.apply(z)
        self._drawn = point.fill(lambda i: self.centre[i] + point[i]), z
        return point

    def log_density(self, point: Vector) -> Value:
        if self._drawn is not None and self._drawn[0] is point:
            z = self._drawn[1]
        else:
            z = self.scale_matrix.solve(point.code.vector(point.size).fill(lambda i: point[i] - self.centre[i]))
        return self.noise.log_density(z) - self.scale_matrix.log_determinant(point)
