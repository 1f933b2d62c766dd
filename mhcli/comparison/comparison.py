"""Fits of the same observations, side by side."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, field
from functools import partial
from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.comparison import cautions, loo
from mhcli.comparison.folds import Folds, groups_of, make_folds
from mhcli.comparison.likelihood import Likelihood
from mhcli.comparison.result import Comparison
from mhcli.comparison.stacking import stacking_weights
from mhcli.diagnostics.findings import Finding, listing
from mhcli.diagnostics.summary import summarise, unconverged
from mhcli.draws import Draws
from mhcli.draws.pieces import load
from mhcli.errors import InputError, MhcliError, Place, check_integer
from mhcli.model.model import Model
from mhcli.model.variables import Factor
from mhcli.prediction.observed import requirements, written_terms
from mhcli.prediction.predictive import unnormalised_at_draws
from mhcli.running import model_of
from mhcli.running.listener import Listener

FIELDS = (
    *("file", "elpd_loo", "se_loo", "p_loo", "loo_diff", "se_loo_diff", "max_pareto_k", "high_pareto_k"),
    *("elpd_waic", "se_waic", "p_waic", "waic_diff", "se_waic_diff"),
    *("log_evidence", "se_log_evidence", "log_bayes_factor", "se_log_bayes_factor", "stacking_weight"),
)
KFOLD_FIELDS = ("elpd_kfold", "se_kfold", "kfold_diff", "se_kfold_diff", "mcse_kfold", "unconverged_folds")


@dataclass
class _Fit:
    """A run, and what has been found of it so far."""

    origin: str
    model: Model
    draws: Draws
    observed: loo.Observed
    row: dict[str, Any] = field(default_factory=dict)
    pointwise: dict[str, Array] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)


def compare(
    runs: Mapping[str, Draws],
    listener: Listener,
    *,
    kfold: int | None = None,
    group: str | None = None,
    evidence: bool = True,
    seed: int = 0,
    burn_in: int = 0,
    thin: int = 1,
    allow_code: bool = False,
) -> Comparison:
    """Of runs by name. The listener is told of progress only: the notes and warnings are in the result."""
    _check_options(len(runs), kfold, group, seed, thin)
    fits, warnings = list[_Fit](), list[str]()
    for origin, draws in runs.items():
        model = model_of(draws, origin, allow_code)
        used = draws.after(burn_in).sliced(slice(None, None, thin))
        fits.append(fit := _Fit(origin, model, used, loo.observed_by(model, origin), {"file": origin}))
        _refuse_different(fits[0].origin, fits[0].observed, origin, fit.observed)
        warnings += filter(None, [unconverged(summarise(draws.after(burn_in)), origin)])
    folds = None if kfold is None else _folds(fits, kfold, group, seed)
    for fit in fits:
        _add_estimates(fit, seed if evidence else None, folds is not None, listener)
    if folds is not None:
        from mhcli.comparison.kfold import Refits

        refits = Refits(folds, seed, allow_code, burn_in, thin, listener)
        for fit in fits:
            found = refits.cross_validate(fit.model, fit.observed.order, runs[fit.origin].draws, fit.origin)
            fit.pointwise |= {"kfold": found.terms, "fold": folds.of_observation + 1}
            fit.row |= {"elpd_kfold": found.terms.sum(), "se_kfold": loo.standard_error(found.terms, folds.groups)}
            fit.row |= {"mcse_kfold": math.sqrt(found.variance), "unconverged_folds": len(found.unconverged)}
            fit.remarks += cautions.on_kfold(fit.observed, found.terms, found.effective)
            warnings += _on_refits(fit.origin, found.unconverged)
    criterion = "loo" if folds is None else "kfold"
    ranked = sorted(fits, key=lambda fit: -fit.row[f"elpd_{criterion}"])
    _add_differences(ranked, folds)
    weights = stacking_weights(np.column_stack([fit.pointwise[criterion] for fit in ranked]))
    fields = FIELDS + KFOLD_FIELDS * (folds is not None)
    rows = (fit.row | {"stacking_weight": weight} for fit, weight in zip(ranked, weights, strict=True))
    models = [{key: np.asarray(row[key]).item() for key in fields} for row in rows]
    notes = [f"{fit.origin}: {remark}" for fit in fits for remark in fit.remarks]
    pointwise = {fit.origin: fit.pointwise for fit in fits}
    return Comparison(models, fits[0].observed.names, pointwise, notes, warnings, kfold, group)


def _check_options(runs: int, kfold: int | None, group: str | None, seed: int, thin: int) -> None:
    if not runs:
        raise InputError("there are no runs to compare")
    if kfold is not None:
        check_integer("kfold", kfold, 2)
    check_integer("seed", seed, 0)
    check_integer("thin", thin, 1)
    if group is not None and kfold is None:
        raise InputError("--group says how folds are made, and so needs --kfold")


def _on_refits(origin: str, failed: Mapping[int, Finding]) -> list[str]:
    if not failed:
        return []
    folds, first = listing([str(fold + 1) for fold in failed], 10), next(iter(failed.values()))
    return [
        f"Without fold{'s' * (len(failed) > 1)} {folds}, the draws of {origin} have not converged, so do not rely "
        f"on its elpd_kfold. {first.text} Refits take their settings from the run."
    ]


def _folds(fits: Sequence[_Fit], count: int, group: str | None, seed: int) -> Folds:
    """All that can be refused is, before the first refit."""
    from mhcli.comparison.kfold import check_foldable

    for fit in fits:
        check_foldable(fit.model, fit.origin)
    groups = None if group is None else groups_of(group, [(fit.origin, fit.model, fit.observed) for fit in fits])
    return make_folds(count, len(fits[0].observed.names), groups, seed)


def _add_estimates(fit: _Fit, seed: int | None, refits: bool, listener: Listener) -> None:
    """Those that need no refit. Without a seed, there is no evidence."""
    draws, likelihood = fit.draws, Likelihood(fit.model)
    weights = load(draws.stats["log_weight"]) if "log_weight" in draws.stats else None
    found = loo.pointwise(likelihood.terms(draws, fit.origin), weights, None, partial(listener.progress, fit.origin))
    found = loo.Pointwise(*(each[fit.observed.order] for each in astuple(found)))
    fit.pointwise = {"loo": found.loo, "waic": found.waic, "pareto_k": found.pareto_k}
    limit = loo.largest_good_k(draws.chains * draws.draws)
    fit.row |= {"max_pareto_k": float(found.pareto_k.max()), "high_pareto_k": int((found.pareto_k > limit).sum())}
    for name, values in (("loo", found.loo), ("waic", found.waic)):
        fit.row |= {f"elpd_{name}": values.sum(), f"se_{name}": loo.standard_error(values)}
        fit.row[f"p_{name}"] = (found.fitted - values).sum()
    doubts = unnormalised_at_draws(fit.model, draws, fit.origin)
    fit.remarks += [*doubts.values(), *cautions.on_the_model(fit.model, fit.observed, likelihood, refits)]
    fit.remarks += cautions.on_loo(fit.observed, found, limit, refits)
    estimate = (math.nan, math.nan) if seed is None else _evidence(fit, seed, list(doubts), fit.remarks)
    fit.row["log_evidence"], fit.row["se_log_evidence"] = estimate


def _add_differences(ranked: Sequence[_Fit], folds: Folds | None) -> None:
    base = next((fit.row for fit in ranked if math.isfinite(fit.row["log_evidence"])), ranked[0].row)
    groups = {"loo": None, "waic": None} | ({} if folds is None else {"kfold": folds.groups})
    for fit in ranked:
        row = fit.row
        for name, own in groups.items():
            with np.errstate(invalid="ignore"):
                differences = fit.pointwise[name] - ranked[0].pointwise[name]
                row |= {f"{name}_diff": differences.sum(), f"se_{name}_diff": loo.standard_error(differences, own)}
        row["log_bayes_factor"] = row["log_evidence"] - base["log_evidence"]
        row["se_log_bayes_factor"] = math.hypot(row["se_log_evidence"], base["se_log_evidence"]) * (row is not base)


def _refuse_different(first: str, expected: loo.Observed, origin: str, own: loo.Observed) -> None:
    if len(own.values) != len(expected.values) or not np.allclose(own.values, expected.values, rtol=1e-12, atol=0):
        here, there = (f"{', '.join(each.lefts)} ({len(each.values):,} values)" for each in (own, expected))
        problem = f"its values of {here} differ from those in {first}" if here == there else None
        hint = "Models must observe the same values. In place of log(y) ~ normal(...), write y ~ lognormal(...)."
        raise InputError(problem or f"it observes {here}, but {first} observes {there}", Place(origin), hint)
    if not np.array_equal(own.sizes, expected.sizes):
        counts = f"{len(own.sizes):,} observations, but {first} as {len(expected.sizes):,}"
        hint = "A multivariate distribution makes one observation of each vector."
        raise InputError(f"it takes the values as {counts}", Place(origin), hint)
    if (abs(own.discrete - expected.discrete) > 0).any():
        problem = f"of this and {first}, one gives probabilities and the other densities, which cannot be compared"
        hint = "Give the observations discrete distributions in both, or in neither, and censor the same ones."
        raise InputError(problem, Place(origin), hint)


def _evidence(fit: _Fit, seed: int, doubtful: list[Factor], remarks: list[str]) -> tuple[float, float]:
    from mhcli.comparison.bridge_sampling import estimate_evidence

    model = fit.model
    flat = [each for each in model.factors if each.distribution and not each.distribution.proper]
    if loose := [*flat, *doubtful, *requirements(model), *written_terms(model)]:
        remarks.append(f"No Bayes factor, because {loose[0].title} leaves the model unnormalised.")
        return math.nan, math.nan
    if twice := cautions.observed_twice(model):
        remarks.append(f"No Bayes factor, because observing '{twice}' twice leaves the model unnormalised.")
        return math.nan, math.nan
    try:
        # Each `density` has been seen to be normalised.
        found = estimate_evidence(model, fit.draws, "bridge", seed, is_normalised=True)
    except MhcliError as error:
        remarks.append(f"No Bayes factor: {error.message}.")
        return math.nan, math.nan
    remarks += found.warnings
    return found.log_evidence, found.error
