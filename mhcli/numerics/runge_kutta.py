"""Adaptive Runge-Kutta methods in the lanes. Each lane has its own steps, and waits for the others at each output.

The sensitivities take the solution's own steps and have no say in them, so a gradient never changes the density.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from mhcli.jit import linalg
from mhcli.jit.code import Code
from mhcli.jit.matrix_functions import identity
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value, clamp, fma, maximum, minimum, where
from mhcli.numerics.formula import Derivatives, Formula


@dataclass(frozen=True)
class Tableau:
    """The first stage is the last of the step before, and the last is the solution."""

    # From the second stage on, without the diagonal.
    rows: tuple[tuple[float, ...], ...]
    diagonal: float
    # The weights of a solution of the next lower order.
    embedded: tuple[float, ...]
    # The sum of 2**-shift is about 1 / (2 order), the power by which the squared error scales the step.
    shifts: tuple[int, ...]

    @property
    def weights(self) -> tuple[float, ...]:
        return (*self.rows[-1], self.diagonal)


# Dormand and Prince (1980), of order 5.
EXPLICIT = Tableau(
    (
        (1 / 5,),
        (3 / 40, 9 / 40),
        (44 / 45, -56 / 15, 32 / 9),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
        (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
    ),
    0.0,
    (5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40),
    (4, 5),
)
# The L-stable ESDIRK of Kennedy and Carpenter (2003), of order 4.
IMPLICIT = Tableau(
    (
        (1 / 4,),
        (8611 / 62500, -1743 / 31250),
        (5012029 / 34652500, -654441 / 2922500, 174375 / 388108),
        (15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912),
        (82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211),
    ),
    1 / 4,
    (4586570599 / 29645900160, 0, 178811875 / 945068544, 814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920),
    (3,),
)
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.85, 0.1, 8.0
# With no atol, a state is followed to rtol until it falls below this share of the largest that there has been.
_FOLLOWED = 1e-6
# A step this short beside the time is taken whatever its error, which gets it across a jump in the rates.
_SHORTEST = 2.0**-48
# Newton's method ends at this squared correction, in tolerances.
_SOLVED, _MOST_ITERATIONS = 1e-2, 8
_ONE_BITS = 1023 << 52


@dataclass(frozen=True, eq=False)
class Solver:
    """`rates` takes the time, the states and its inputs.

    A problem is one vector: the same for the start, and then the times of the outputs.
    """

    rates: Formula
    states: int
    outputs: int
    tableau: Tableau
    rtol: float
    atol: Sequence[float] | None
    # Beside the one that ends at each output.
    max_steps: int
    # The places in a problem that depend on parameters, but for the outputs' times.
    moving: Sequence[int]

    @property
    def first_time(self) -> int:
        return 1 + self.states + len(self.rates.inputs)

    @property
    def cost(self) -> float:
        stage = self.rates.cost + 8 * self.states
        return 6.0 * (self.outputs + 30) * (4 * stage + self.states**3 if self.tableau.diagonal else stage)

    def solve(self, problem: Vector) -> Vector:
        """The states at each output, and then the share of the steps that it took. All is NaN if it failed."""
        code, run = problem.code, _Run(self, problem, ())
        result = code.vector(self.outputs * self.states + 1)
        for output in code.loop(self.outputs):
            run.advance(problem[self.first_time + output])
            for i, state in enumerate(run.states):
                result[output * self.states + i] = state.value
        result[result.size - 1] = run.steps.value / (self.max_steps + self.outputs)
        with code.when(run.has_failed.value):
            result.fill(lambda _: math.nan)
        return result

    def adjoint(self, problem: Vector, seed: Vector) -> Vector:
        """Of the problem, by solving it again with the sensitivities."""
        code, run, count = problem.code, _Run(self, problem, self.moving), len(self.moving)
        result, sums = (code.vector(size).fill(lambda _: 0.0) for size in (problem.size, count))
        for output in code.loop(self.outputs):
            run.advance(problem[self.first_time + output])
            own = [seed[output * self.states + i] for i in range(self.states)]
            result[self.first_time + output] = _dot(own, [each.value for each in run.rates])
            for j in code.each(count):
                sums[j] += _dot(own, [run.sensitivities[i * count + j] for i in range(self.states)])
        for j, place in enumerate(self.moving):
            result[place] = sums[j]
        return result


def _dot(weights: Sequence[Operand], values: Sequence[Value]) -> Value:
    (first, value), *rest = (
        pair for pair in zip(weights, values, strict=False) if isinstance(pair[0], Value) or pair[0]
    )
    total = value * first
    for weight, value in rest:
        total = fma(value, weight, total)
    return total


def _largest(values: Sequence[Value], least: Operand = 0.0) -> Value:
    largest = values[0].code.real(least)
    for value in values:
        largest = maximum(abs(value), largest)
    return largest


def _mean_square(values: Sequence[Value], tolerances: Sequence[Value]) -> Value:
    shares = [value / tolerance for value, tolerance in zip(values, tolerances, strict=True)]
    return _dot(shares, shares) * (1 / len(shares))


def _solve_shifted(jacobian: list[Derivatives], step: Value, right: Vector) -> Vector:
    """Replace `right`, which has a row for each state, by (I - step J)⁻¹ times it."""
    n = len(jacobian)
    matrix = identity(step.code, n)
    for i, row in enumerate(jacobian):
        for j in (place - 1 for place in row if 1 <= place <= n):
            matrix[i * n + j] = fma(-step, row[j + 1], float(i == j))
    linalg.solve(matrix, right, n, right.size // n)
    return right


def _filtered(jacobian: list[Derivatives], step: Value, values: Sequence[Value]) -> list[Value]:
    right = step.code.vector(len(values))
    for i, value in enumerate(values):
        right[i] = value
    _solve_shifted(jacobian, step, right)
    return [right[i] for i in range(len(values))]


class _Run:
    """One solve under way. The sensitivities have a row for each state, and a column for each place in `moving`."""

    def __init__(self, solver: Solver, problem: Vector, moving: Sequence[int]) -> None:
        self.solver, self.code, self.moving, code, n = solver, problem.code, moving, problem.code, solver.states
        arguments = [problem[i] for i in range(solver.first_time)]
        self._inputs, self._own = arguments[1 + n :], range(1, 1 + n)
        self._by = [*self._own, *(place for place in moving if place > n)] if moving else []
        rates, jacobian = solver.rates.evaluate(arguments, self._by)
        self.time, *self.states = (code.variable(each) for each in arguments[: 1 + n])
        self.rates, self.steps = [code.variable(each) for each in rates], code.variable(0.0)
        self.has_failed = code.variable(~(abs(sum(arguments[1 : 1 + n] + rates, arguments[0])) < math.inf))
        self._peak = code.variable(_largest(arguments[1 : 1 + n], 1e-290))
        span = problem[problem.size - 1] - arguments[0]
        natural = solver.rtol**0.25 * self._peak.value / _largest(rates)
        self._step = code.variable(clamp(natural, 1e-9 * span, 0.1 * span))
        if moving:
            self.sensitivities, *self._slopes = (
                code.vector(n * len(moving)) for _ in range(len(solver.tableau.rows) + 2)
            )
            self.sensitivities.fill(lambda _: 0.0)
            for j, place in enumerate(moving):
                for i in range(n) if place == 0 else [place - 1] * (place <= n):
                    self.sensitivities[i * len(moving) + j] = -rates[i] if place == 0 else 1.0
            self._sensitivity_stage((), code.real(0.0), jacobian)

    def advance(self, end: Value) -> None:
        self.has_failed.value |= ~((end >= self.time.value) & (end < math.inf))
        with self.code.while_(lambda: (self.time.value < end) & ~self.has_failed.value):
            self._try_step(end)

    def _try_step(self, end: Value) -> None:
        code, tableau, time = self.code, self.solver.tableau, self.time.value
        left, shortest = end - time, _SHORTEST * maximum(abs(time), 1e-10 * (end - time))
        step = minimum(maximum(self._step.value, shortest), left)
        states, errors, rates = self._stages(time, step)
        peak = _largest(states, self._peak.value)
        error = _mean_square(errors, self._tolerances(states, peak))
        is_accepted = (error <= 1) | ((step <= shortest) & (error < math.inf))
        # A double's bits are nearly its logarithm, so this is a power. A NaN's are those of a huge number.
        bits = abs(error).bits_as("int")
        power = sum(((_ONE_BITS >> shift) - (bits >> shift) for shift in tableau.shifts), code.value(_ONE_BITS))
        following = step * clamp(_SAFETY * power.bits_as("real"), _LEAST_FACTOR, _MOST_FACTOR)
        is_last = step.eq(left)
        self._step.value = where(is_accepted & is_last, maximum(following, self._step.value), following)
        self.steps.value += 1.0
        is_spent = self.steps.value > self.solver.max_steps + self.solver.outputs
        self.has_failed.value = is_spent | (~is_accepted & (step <= shortest))
        with code.masked(is_accepted):
            self.time.value, self._peak.value = where(is_last, end, minimum(time + step, end)), peak
            for variable, value in zip(self.states + self.rates, states + rates, strict=True):
                variable.value = value
            for i in code.each(self.sensitivities.size) if self.moving else ():
                slopes = [each[i] for each in self._slopes]
                self.sensitivities[i] = fma(step, _dot(tableau.weights, slopes), self.sensitivities[i])
                self._slopes[0][i] = slopes[-1]

    def _tolerances(self, others: Sequence[Value], peak: Value) -> list[Value]:
        rtol, atol = self.solver.rtol, self.solver.atol
        floors: Sequence[Operand] = [peak * (_FOLLOWED * rtol)] * len(others) if atol is None else atol
        triples = zip(self.states, others, floors, strict=True)
        return [fma(maximum(abs(own.value), abs(other)), rtol, floor) for own, other, floor in triples]

    def _stages(self, time: Value, step: Value) -> tuple[list[Value], list[Value], list[Value]]:
        """The states after a step, their estimated errors, and the rates there."""
        tableau, before = self.solver.tableau, [each.value for each in self.states]
        slopes, own_step = [[each.value] for each in self.rates], step * tableau.diagonal
        for row in tableau.rows:
            at = fma(step, sum(row) + tableau.diagonal, time)
            states = known = [fma(step, _dot(row, own), start) for own, start in zip(slopes, before, strict=True)]
            by = self._by
            if tableau.diagonal:
                guess = [fma(own_step, own[-1], start) for own, start in zip(slopes, known, strict=True)]
                states, by = self._implicit(at, own_step, known, guess), by or [*self._own] * (row is tableau.rows[-1])
            if by or not tableau.diagonal:
                rates, jacobian = self.solver.rates.evaluate([at, *states, *self._inputs], by)
            if tableau.diagonal:
                # Stiff rates would magnify what Newton's method has left.
                rates = [(state - start) / own_step for state, start in zip(states, known, strict=True)]
            for own, rate in zip(slopes, rates, strict=True):
                own.append(rate)
            if self.moving:
                self._sensitivity_stage(row, step, jacobian)
        difference = [a - b for a, b in zip(tableau.weights, tableau.embedded, strict=True)]
        errors = [step * _dot(difference, own) for own in slopes]
        # An error along a stiff direction dies out by itself.
        return states, _filtered(jacobian, own_step, errors) if tableau.diagonal else errors, rates

    def _implicit(self, at: Value, step: Value, known: list[Value], guess: list[Value]) -> list[Value]:
        """The states that are `known` plus the step times their own rates; NaN where Newton's method fails."""
        n = len(known)

        def newton(code: Code, at: Value, step: Value, *rest: Value) -> list[Value]:
            known, states, tolerances = rest[:n], [code.variable(each) for each in rest[n : 2 * n]], rest[2 * n : 3 * n]
            size, count = code.variable(math.inf), code.variable(0, wide=False)
            with code.while_(lambda: (size.value > _SOLVED) & (count.value < _MOST_ITERATIONS)):
                now = [each.value for each in states]
                rates, jacobian = self.solver.rates.evaluate([at, *now, *rest[3 * n :]], self._own)
                changes = _filtered(jacobian, step, [fma(step, rates[i], known[i] - now[i]) for i in range(n)])
                for state, change in zip(states, changes, strict=True):
                    state.value += change
                # A state that starts from nothing has only its new value to go by.
                widened = [fma(abs(states[i].value), self.solver.rtol, tolerances[i]) for i in range(n)]
                size.value, count.value = _mean_square(changes, widened), count.value + 1
            return [where(size.value <= _SOLVED, each.value, math.nan) for each in states]

        tolerances = self._tolerances([each.value for each in self.states], self._peak.value)
        return self.code.call(self.solver, newton, at, step, *known, *guess, *tolerances, *self._inputs)

    def _sensitivity_stage(self, row: Sequence[float], step: Value, jacobian: list[Derivatives]) -> None:
        count, into = len(self.moving), self._slopes[len(row)].disposable()
        for j in self.code.each(count):
            places = [i * count + j for i in range(self.solver.states)]
            known = [self.sensitivities[place] for place in places]
            if row:
                earlier = ([each[place] for each in self._slopes[: len(row)]] for place in places)
                known = [fma(step, _dot(row, own), start) for own, start in zip(earlier, known, strict=True)]
            for place, own in zip(places, jacobian, strict=True):
                pairs = [(value, known[at - 1]) for at, value in own.items() if at in self._own]
                into[place] = _dot(*zip(*pairs, strict=True)) if pairs else 0.0
        for i, own in enumerate(jacobian):
            for j, at in enumerate(self.moving):
                if at in own and at not in self._own:
                    into[i * count + j] += own[at]
        if row and self.solver.tableau.diagonal:
            _solve_shifted(jacobian, step * self.solver.tableau.diagonal, into)
