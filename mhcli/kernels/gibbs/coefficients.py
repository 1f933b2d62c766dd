"""The coefficients of a conjugate conditional, read from the compiled gradient.

The structure has already fixed the monomials, so the gradient at a point where one dwarfs the others gives its
coefficient to full precision, for any expression, temperature or tilt. Each reading shows whether its point was far
enough out. Where it was not, the point moves further, so the result does not depend on the units.
"""

from collections.abc import Callable, Sequence

from mhcli.blocks.conditional import Visit
from mhcli.blocks.newton import neg_hessian
from mhcli.jit import linalg
from mhcli.jit.code import Code
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value, fma, where

# Where a monomial is first read, and by how much it grows each time, until it is this many times the others.
_FAR, _FURTHER, _DWARFS, _MOST_ROUNDS = 2.0**130, 2.0**100, 2.0**53, 6
_EDGE = 2.0**-53
# A Cholesky pivot that is a smaller share of its diagonal element has lost too many digits.
_LEAST_PIVOT, _DAMPING, _MOST_REFINEMENTS = 1e-5, 1e-13, 2


def _outwards(code: Code, powers: Sequence[float], read: Callable[..., Sequence[Value]]) -> None:
    """Call `read` with these powers of a large number. It says which are still too near, and those move on."""
    points = [code.variable(_FAR**power) for power in powers]
    rounds, going = code.variable(0, wide=False), code.variable(True)
    # No mask: a lane that has its answer finds the same one again.
    with code.while_(lambda: (going.value & code.active).any() & (rounds.value < _MOST_ROUNDS)):
        are_near = read(*(point.value for point in points))
        going.value = False
        for point, power, is_near in zip(points, powers, are_near, strict=True):
            point.value = where(is_near, point.value * _FURTHER**power, point.value)
            going.value |= is_near
        rounds.value += 1


def _gradient_at(visit: Visit, element: Callable[[Operand], Operand]) -> Vector:
    return visit.probe(visit.code.vector(visit.space.size).fill(element))


def quadratic(visit: Visit) -> tuple[Vector, Vector]:
    """The gradient where the chain stands, and the precision matrix."""
    code, size = visit.code, visit.space.size
    gradient, precision = code.vector(size), code.vector(size * size)

    def read(width: Value) -> list[Value]:
        gradient.assign(neg_hessian(visit.space, visit.site, visit.here, lambda _: width, precision))
        is_near = code.variable(False)
        for i in code.each(size):
            is_near.value |= abs(precision[i * (size + 1)]) * width * width < _DWARFS**2
        return [is_near.value]

    _outwards(code, [1], read)
    return gradient, precision


def factored_quadratic(visit: Visit) -> tuple[Vector, Vector]:
    """That gradient, and the precision's Cholesky factor: NaN if it has none.

    Forming the precision squares the condition of a design, such as one of timestamps. So a factor that has lost its
    digits serves as a basis in which to read the precision again, as in CholeskyQR2 (Fukaya and others, 2014).
    """
    code, size = visit.code, visit.space.size
    (gradient, matrix), chol = quadratic(visit), code.vector(size * size)
    is_rough, rounds = code.variable(_factor(matrix, chol)), code.variable(0.0)

    def read_column(j: Value) -> None:
        direction = code.vector(size).fill(lambda i: where(j.eq(i), _FAR, 0.0))
        linalg.solve_lower_transposed(chol, direction, size)
        far = visit.probe(direction.fill(lambda i: visit.here[i] + direction[i]))
        linalg.solve_lower(chol, matrix.part(j * size, size).fill(lambda i: (gradient[i] - far[i]) * (1 / _FAR)), size)

    with code.while_(lambda: is_rough.value & (rounds.value < _MOST_REFINEMENTS)):
        for j in code.loop(size):
            read_column(j)
        is_rough.value = _factor(matrix, correction := code.vector(size * size))
        for i in code.loop(size):
            for j in code.loop(i + 1):
                total = code.variable(0.0)
                for k in code.loop(j, i + 1):
                    total.value = fma(chol[i * size + k], correction[k * size + j], total.value)
                chol[i * size + j] = total.value
        rounds.value += 1
    chol[size * size - 1] = where(is_rough.value, float("nan"), chol[size * size - 1])
    return gradient, chol


def _factor(matrix: Vector, chol: Vector) -> Value:
    """Says whether the factor is rough. The damping lets it exist even then, and otherwise changes next to nothing."""
    code, size = matrix.code, int(matrix.size**0.5)
    is_rough = code.variable(False)
    for i in code.each(size):
        matrix[i * (size + 1)] *= 1 + _DAMPING
    linalg.cholesky(matrix, chol, size)
    for i in code.each(size):
        is_rough.value |= chol[i * (size + 1)] * chol[i * (size + 1)] < _LEAST_PIVOT * matrix[i * (size + 1)]
    return is_rough.value


def log_and_power(visit: Visit, power: float) -> tuple[Value, Value]:
    """a and b, where the log density is a log x - b x**power. b is 0 if it is lost in rounding wherever doubles go."""
    a, b = visit.code.variable(0.0), visit.code.variable(0.0)

    def read(small: Value, large: Value, least: Value, most: Value) -> list[Value]:
        a.value = _gradient_at(visit, lambda _: small)[0] * small
        excess = (a.value - _gradient_at(visit, lambda _: large)[0] * large) / power
        is_lost = abs(excess) <= _DWARFS * abs(a.value)
        b.value = where(is_lost, 0.0, excess / most)
        return [abs(b.value) * least > 1 / _DWARFS, is_lost] * 2

    _outwards(visit.code, [-1 / power, 1 / power, -1, 1], read)
    return a.value, b.value


def log_and_log_complement(visit: Visit) -> tuple[Value, Value]:
    """a and b, where the log density is a log x + b log(1 - x)."""
    low, high = (_gradient_at(visit, lambda _: _EDGE)[0], _gradient_at(visit, lambda _: 1 - _EDGE)[0])
    # The derivative is a / x - b / (1 - x). Nearer to 0 than this, a term written with 1 - x would lose x.
    return (low - high * _EDGE) * _EDGE, (low * _EDGE - high) * _EDGE


def logs(visit: Visit) -> Vector:
    """Each a, where the log density is the sum of a log x."""
    return _gradient_at(visit, lambda _: 1.0)


def log_determinant_and_trace(visit: Visit, power: float, order: int) -> tuple[Value, Vector]:
    """a and G, where the log density is a logdet(M) + power * trace(G M), and M is the matrix to this power."""
    code = visit.code
    a, slopes = code.variable(0.0), code.vector(order * order)

    def at_identity_times(factor: Value) -> Vector:
        return _gradient_at(visit, lambda i: where(code.value(i % (order + 1)).eq(0), factor, 0.0))

    def read(small: Value, large: Value, least: Value, most: Value) -> list[Value]:
        a.value = at_identity_times(small)[0] * (small * power)
        gradients, is_lost = at_identity_times(large), code.variable(False)
        slopes.fill(lambda i: gradients[i] if power > 0 else gradients[i] * large * large)
        for i in code.each(order):
            is_lost.value |= abs(slopes[i * (order + 1)]) * most <= _DWARFS * abs(a.value)
        return [abs(slopes[0]) * least > 1 / _DWARFS, is_lost.value] * 2

    _outwards(code, [-power, power, -1, 1], read)
    return a.value, slopes
