"""The evidence of a model from a run's draws: bridge sampling, importance sampling and the reciprocal estimator.

Each compares the target f with a density g: the user's, or a Gaussian mixture in unconstrained coordinates. The first
half of each chain fits that, and the second half estimates, so that it is not tuned to the points that it is judged at.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_expit, logsumexp

from mhcli.arrays import Array
from mhcli.comparison.gaussian_mixture import fit_mixture
from mhcli.comparison.written_density import Source, WrittenDensity
from mhcli.density.log_density import LogDensity
from mhcli.density.stored_draws import StoredParameters
from mhcli.diagnostics.convergence import ess_mean, rhat
from mhcli.diagnostics.psis import pareto_k
from mhcli.diagnostics.weights import load_weights
from mhcli.draws import Draws
from mhcli.draws.pieces import load
from mhcli.errors import InputError, Place, RunError, suggest
from mhcli.model.log_gaps import innermost
from mhcli.model.model import Model
from mhcli.text import counted, first_few

METHODS = ("bridge", "importance", "reciprocal")
_FEWEST_DRAWS, _MOST_DRAWS, _MOST_NUMBERS, _MOST_DIMENSIONS = 40, 400_000, 2**24, 4000
# Fresh draws from g: at least so many, where they take less than so many multiply-adds.
_FRESH_DRAWS, _FRESH_OPS = 40_000, 2e8
_DF, _LARGEST_LOG = 5.0, 1e12
# The reciprocal estimator cuts from g where f / g is as low as at this share of the draws.
_TRIMMED = 0.02
# The share of draws that may be rounded to a bound. The log evidence is off by about as much.
_ROUNDED = 0.001
_WORST_K, _WORST_RHAT, _FEWEST_EFFECTIVE, _UNMET = 0.7, 1.05, 100, 0.01


class Evidence(NamedTuple):
    log_evidence: float
    # The standard error of the log.
    error: float
    warnings: list[str]


class _Mean(NamedTuple):
    """The log of a mean, its squared relative error, and how many equal terms would be as even."""

    log: float
    variance: float
    effective: float


@dataclass(frozen=True)
class _Sample:
    """log f / g at some draws, and their weights: both chains by draws."""

    ratios: Array
    weights: Array
    independent: bool = False

    def log_mean(self, logs: Array) -> float:
        return float(logsumexp(logs, b=self.weights) - math.log(self.weights.sum()))

    def mean(self, logs: Array) -> _Mean:
        if (log := self.log_mean(logs)) == -math.inf:
            raise _apart()
        terms = self.weights / self.weights.mean() * np.exp(np.minimum(logs - log, 700))
        deviations = terms - self.weights / self.weights.mean()
        variance = float(np.square(deviations).mean()) / self.effective_size(deviations)
        return _Mean(log, variance, terms.size / float(np.square(terms).mean()))

    def effective_size(self, series: Array) -> float:
        return series.size if self.independent else float(np.fmin(ess_mean(series[..., None])[0], series.size))


def _apart() -> RunError:
    hint = "Run the chains for longer, or bring a density of your own closer to the target."
    return RunError("the draws and the density that they are compared with do not overlap", hint=hint)


class _Fitted:
    """g is fitted to the first half of each chain, and the second half is the sample from the run."""

    def __init__(self, density: LogDensity, points: Array, logp: Array, weights: Array, method: str, seed: int) -> None:
        self._density, self._points, self._logp, self._weights = density, points, logp, weights
        generator, half = np.random.default_rng(seed), logp.shape[1] // 2
        is_discrete = density.model.is_discrete(density.axes.slots)
        fit = fit_mixture(points[:, :, :half], weights[:, :half], is_discrete, generator)
        self._fit = fit = replace(fit, df=_DF) if method == "importance" else fit
        fresh = fit.draw(_fresh_count(density, logp.size // 2), generator)
        self.run, self.fresh = self._part(slice(half, None)), _fresh(density.logp(fresh) - fit.log_density(fresh))

    def _part(self, part: slice) -> _Sample:
        logs = self._fit.log_density(self._points[:, :, part].reshape(self._density.size, -1))
        return _Sample(self._logp[:, part] - logs.reshape(len(self._logp), -1), self._weights[:, part])

    @property
    def cut(self) -> float:
        """Without the places where f is far below g, which include all outside its support, g / f is bounded."""
        return float(np.quantile(self._part(slice(self._logp.shape[1] // 2)).ratios, _TRIMMED) - 1e-9)


class _Given:
    """g is the user's. It is used as it is, but for what of it lies outside the target's support."""

    cut = -_LARGEST_LOG

    def __init__(self, density: LogDensity, draws: Draws, weights: Array, source: Source, seed: int) -> None:
        model, written = density.model, WrittenDensity(density, source)
        stored = StoredParameters(model, draws, model.parameters, "").pieces(_MOST_DRAWS)
        # Where g is 0, the ratio counts as larger than any other.
        ratios = np.minimum(np.concatenate([written.log_ratios(piece) for piece in stored]), _LARGEST_LOG)
        fresh = written.draw(_fresh_count(density, weights.size), np.random.default_rng(seed))
        self.run, self.fresh = _Sample(ratios.reshape(weights.shape), weights), _fresh(written.log_ratios(fresh))
        if (self.run.ratios == _LARGEST_LOG).all():
            raise _apart()


def _fresh_count(density: LogDensity, least: int) -> int:
    return max(least, int(min(_FRESH_DRAWS, _FRESH_OPS / density.cost, _MOST_NUMBERS / density.size)))


def _fresh(ratios: Array) -> _Sample:
    return _Sample(ratios[None], np.ones((1, len(ratios))), independent=True)


def estimate_evidence(
    model: Model,
    draws: Draws,
    method: str = "bridge",
    seed: int = 0,
    source: Source | None = None,
    *,
    is_normalised: bool = False,
) -> Evidence:
    """`source` is the user's own g, in place of a fitted one."""
    if method not in METHODS:
        raise InputError(f"there is no method called '{method}'", hint=suggest(method, METHODS))
    place, density = Place(model.loaded.place("target").file), LogDensity(model)
    draws = _affordable(density, draws, place)
    points, logp = _located(density, draws, place)
    weights = load_weights(draws)
    weights = np.ones(logp.shape) if weights is None else weights
    if source is None:
        g: _Fitted | _Given = _Fitted(density, points, logp, weights, method, seed)
    else:
        g = _Given(density, draws, weights, source, seed)
    run, fresh, warnings = g.run, g.fresh, _unconverged(density, points, logp)
    if not is_normalised:
        warnings = _unnormalised(model) + warnings
    if method == "bridge":
        above, below = _bridge(run, fresh)
    elif method == "importance":
        # The run shows what the fresh draws cannot: how much mass has larger weights than any that they met.
        unmet = float(np.average(run.ratios > fresh.ratios.max() + 1e-9, weights=run.weights))
        above, below = fresh.mean(fresh.ratios), _Mean(0.0, unmet**2, math.inf)
        warnings += _heavy(fresh.ratios, "importance weights")
        if unmet > max(math.sqrt(above.variance), _UNMET):
            warnings.append(
                f"About {unmet:.1%} of the mass lies where the importance draws did not reach, so the result is too "
                "low. Bridge sampling does not suffer from this."
            )
    else:
        cut = g.cut
        reciprocals = np.where(run.ratios >= cut, -run.ratios, -math.inf)
        above, below = fresh.mean(np.where(fresh.ratios >= cut, 0.0, -math.inf)), run.mean(reciprocals)
        warnings += _heavy(reciprocals, "reciprocal weights")
        # Likewise the fresh draws show how much of g has larger weights than any that the run met.
        unmet = float(np.mean(fresh.ratios[fresh.ratios >= cut] < run.ratios.min() - 1e-9))
        below = below._replace(variance=below.variance + unmet**2)
        if unmet > _UNMET:
            warnings.append(
                f"About {unmet:.1%} of the density lies where the run did not reach, so the result is too high. "
                "It needs lighter tails than the target's."
            )
    if method != "importance" and "log_weight" in draws.stats:
        warnings += _heavy(np.log(weights + 1e-300), "weights of the tilt")
    if (effective := min(above.effective, below.effective)) < _FEWEST_EFFECTIVE:
        warnings.append(
            f"The estimate rests on about {counted(round(effective), 'draw')}, so its error may be far too small. "
            "A longer run gives a better fit to the target."
        )
    return Evidence(above.log - below.log, math.sqrt(above.variance + below.variance), warnings)


def _bridge(run: _Sample, fresh: _Sample) -> tuple[_Mean, _Mean]:
    """Meng and Wong's optimal bridge, in which a run counts for its effective size."""
    bounded = np.minimum(run.ratios, run.ratios[run.ratios < _LARGEST_LOG].max())
    odds = math.log(run.effective_size(bounded) / np.square(run.weights / run.weights.mean()).mean())
    odds -= math.log(fresh.ratios.size)

    def terms(guess: float) -> tuple[Array, Array]:
        return log_expit(fresh.ratios - guess + odds) + guess - odds, log_expit(guess - odds - run.ratios)

    def gap(guess: float) -> float:
        above, below = terms(guess)
        return fresh.log_mean(above) - run.log_mean(below) - guess

    ends = [float(run.ratios.min()), float(bounded.max()), fresh.mean(fresh.ratios).log]
    above, below = terms(brentq(gap, min(ends) - 50, max(ends) + 50, xtol=1e-10))
    return fresh.mean(above), run.mean(below)


def _affordable(density: LogDensity, draws: Draws, place: Place) -> Draws:
    """All the draws, or as many as memory allows, evenly spaced."""
    if density.size > _MOST_DIMENSIONS:
        raise InputError(f"the model has {density.size:,} dimensions, past the limit of {_MOST_DIMENSIONS:,}", place)
    if draws.draws < 8 or draws.chains * draws.draws < _FEWEST_DRAWS:
        raise InputError(f"the evidence needs at least {_FEWEST_DRAWS} draws, and 8 in each chain", place)
    most = min(_MOST_DRAWS, _MOST_NUMBERS // density.size)
    thin = min(-(-draws.chains * draws.draws // most), max(draws.draws // 100, 1))
    stride = -(-draws.chains * (draws.draws // thin) // most)
    return draws.sliced(slice(None, None, thin), slice(None, None, stride))


def _located(density: LogDensity, draws: Draws, place: Place) -> tuple[Array, Array]:
    """The coordinates of the draws, and log f there."""
    stored = StoredParameters(density.model, draws, density.model.parameters, place.file)
    points = np.hstack(
        [density.locate(_unrounded(density.model, piece, place)) for piece in stored.pieces(_MOST_DRAWS)]
    )
    if not (finite := np.isfinite(points).all(axis=1)).all():
        name = density.axes.name(int(finite.argmin()))
        raise InputError(f"some draws of {name} are not finite, or lie on or past a bound", place)
    for axis in density.axes.continuous.tolist():
        if points[axis].min() == points[axis].max():
            raise InputError(f"{density.axes.name(axis)} never moves in these draws", place)
    shape, logp = (draws.chains, draws.draws), density.logp(points)
    agrees = np.isfinite(logp).all()
    if agrees and "logp" in draws.stats:
        some = slice(None, None, 1 + len(logp) // 200)
        # Rounding near a bound may move a few.
        close = np.isclose(density.logp(points[:, some], 0.0), load(draws.stats["logp"]).ravel()[some], 1e-6, 1e-3)
        agrees = close.mean() > 0.9
    if not agrees:
        hint = "The file, or a Python function that its spec calls, has changed since the run."
        raise InputError("the model does not give the log density that these draws record", place, hint)
    return points.reshape(-1, *shape), logp.reshape(shape)


def _unrounded(model: Model, parameters: Array, place: Place) -> Array:
    """The draws, unless some that matter stand for mass within rounding of a bound."""
    bounds = model.log_gaps.bounds[:, model.parameters, None]
    shares = sum(abs(parameters - end) <= abs(innermost(end, side) - end) for side, end in enumerate(bounds))
    if (shares := np.mean(shares, axis=1)).max() > _ROUNDED:
        name = model.element_at(int(model.parameters[shares.argmax()]))
        message = f"{shares.max():.1%} of the draws of {name} are within rounding of a bound, and do not say how near"
        raise InputError(message, place, "Use 'mhcli exact', or a prior with less mass at the bound.")
    return parameters


def _unnormalised(model: Model) -> list[str]:
    titles = dict.fromkeys(factor.title for factor in model.factors if not factor.is_normalised)
    if not titles:
        return []
    listed = first_few(list(titles), 3)
    return [
        f"The model may be unnormalised, because of {listed}. The result is the integral of the density as written, "
        "and a Bayes factor from it is wrong by whatever constant is missing."
    ]


def _unconverged(density: LogDensity, points: Array, logp: Array) -> list[str]:
    watched = np.arange(0, density.size, 1 + density.size // 50)
    values = np.nan_to_num(rhat(np.dstack([*points[watched], logp])), posinf=math.inf)
    if values.max() <= _WORST_RHAT:
        return []
    name = [*map(density.axes.name, watched.tolist()), "the log density"][int(values.argmax())]
    return [f"The chains have not converged (R-hat of {name} is {values.max():.3g}), and may have missed some mass."]


def _heavy(log_weights: Array, what: str) -> list[str]:
    # Weights that hardly differ have no tail to fear, whatever shape their small differences take.
    if log_weights.max() - logsumexp(log_weights) < math.log(5 / log_weights.size):
        return []
    if (shape := pareto_k(log_weights)) <= _WORST_K:
        return []
    return [f"The {what} have a heavy tail (Pareto k = {shape:.2f}): neither the result nor its error can be trusted."]
