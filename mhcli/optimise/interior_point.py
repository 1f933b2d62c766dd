"""From starts to local modes of the density as written, which may lie on a bound or an edge, or at no point at all.

The search is an interior-point method. It runs in unconstrained coordinates, where the log Jacobian is a barrier at the
declared bounds; each `require` gets a barrier too, and the barriers' weight falls in stages.
"""

from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array
from mhcli.density.log_density import LogDensity
from mhcli.density.newton import maximise
from mhcli.graph.nodes import Node, log, where
from mhcli.graph.stages import Term
from mhcli.model.model import Model

# Past this many dimensions a Hessian at every step costs too much, and L-BFGS is used instead.
MOST_FOR_NEWTON = 60
_WEIGHTS = (1e-1, 1e-3, 1e-5, 1e-7)
# Between the last two stages, the distance to a bound that holds the mode shrinks 10 to 100 times.
_PULLED = 1.0
_STILL_RISING, _DEEP, _VAST = 1e-2, 15.0, 1e15


@dataclass(frozen=True)
class Edge:
    """A comparison that the target needs, as a distance that is positive inside."""

    title: str
    margin: Node

    @property
    def barrier(self) -> Term:
        return Term.of([where(self.margin < np.inf, log(self.margin), 0.0)], "adjustment")


def edges_of(model: Model) -> list[Edge]:
    """Those of `require` and of observed values. A parameter's own bounds are in its coordinate."""
    continuous, found = model.parameters[~model.is_discrete(model.parameters)], []
    for term in model.terms:
        factor = None if term.factor is None else model.factors[term.factor]
        if term.role == "constraint" and factor is not None and factor not in model.priors:
            test = term.expr
            if test.op in ("lt", "le") and not any(arg.is_integer and not arg.is_data for arg in test.args):
                margin = (test.args[1] - test.args[0]).with_shape(test.shape)
                if model.graph.depends_on(margin, continuous):
                    found.append(Edge(factor.title, margin))
    return found


@dataclass(frozen=True)
class Optima:
    """Where each search ended, and where it stood one stage before the barriers were at their weakest."""

    points: Array
    logps: Array
    earlier: Array
    # Coordinates by searches: those that a bound holds, and those along which the density rises without limit.
    held: Array
    runaway: Array


def optimise(density: LogDensity, starts: Array) -> Optima:
    axes, points = density.axes, starts
    if not len(axes.continuous):
        nowhere = np.zeros(starts.shape, bool)
        return Optima(starts, density.logp(starts, 0.0), starts, nowhere, nowhere)
    for weight in _WEIGHTS:
        earlier, points = points, _maximise_stage(density, points, weight)
    logps, moved = density.logp(points, 0.0), points - earlier
    held = axes.transformed[:, None] & (abs(moved) > _PULLED)
    low, high = (end[:, None] for end in axes.trusted_range())
    with np.errstate(invalid="ignore"):
        # At a mode, the last stages add next to nothing, and the gradient toward a bound dies away.
        steep = abs(density.gradient(points, 0.0)) > _STILL_RISING
        rising = logps - density.logp(earlier, 0.0) > _STILL_RISING * np.maximum(held.sum(axis=0), 1)
        lost = (points < low) | (points > high) | (axes.transformed[:, None] & (points < -_DEEP) & (steep | rising))
    runaway = (lost & (steep | rising | (abs(points) > 300))) | ((abs(points) > _VAST) & (steep | rising))
    held |= lost & ~runaway
    for share in (1, 2, 4):
        closer = points + share * np.where(held, moved, 0)
        better = density.logp(closer, 0.0) >= logps
        points = np.where(better, closer, points)
        logps = density.logp(points, 0.0)
    if len(axes.continuous) <= MOST_FOR_NEWTON and (inside := ~(held | runaway).any(axis=0)).any():
        points[:, inside], logps[inside] = maximise(density, points[:, inside], 0.0, 2, 1e-13)
    return Optima(points, logps, earlier, held, runaway)


def _maximise_stage(density: LogDensity, starts: Array, weight: float) -> Array:
    if len(density.axes.continuous) <= MOST_FOR_NEWTON:
        return maximise(density, starts, weight, 200, max(1e-5 * weight, 1e-13))[0]
    return np.column_stack([_quasi_newton(density, start, weight) for start in starts.T])


def _quasi_newton(density: LogDensity, start: Array, weight: float) -> Array:
    from scipy.optimize import minimize

    axes, point = density.axes.continuous, start[:, None].copy()
    # The line search needs a finite value to turn back from.
    wall = 10 * abs(density.logp(point, weight)[0]) + 1e3

    def objective(free: Array) -> tuple[float, Array]:
        point[axes, 0] = free
        logp, gradient = density.logp(point, weight)[0], density.gradient(point, weight)[axes, 0]
        return (-logp, -gradient) if np.isfinite(logp) and np.isfinite(gradient).all() else (wall, np.zeros(len(axes)))

    options = {"maxiter": 3000, "maxcor": 20, "ftol": 1e-15, "gtol": 1e-2 * weight}
    point[axes, 0] = minimize(objective, start[axes], jac=True, method="L-BFGS-B", options=options).x
    return point[:, 0]
