"""Fits of the same observations, side by side."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from functools import partial
from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.comparison import loo
from mhcli.comparison.likelihood import Likelihood, scored
from mhcli.diagnostics.findings import listing
from mhcli.draws import Draws
from mhcli.draws.pieces import load
from mhcli.errors import InputError, MhcliError, Place
from mhcli.language.parser import shortened
from mhcli.model.model import Model
from mhcli.model.variables import Factor
from mhcli.prediction.censoring import true_distribution
from mhcli.prediction.observed import columns_read, observations, observed_columns, requirements, written_terms
from mhcli.prediction.predictive import unnormalised_at_draws
from mhcli.prediction.written import how_to_observe
from mhcli.running.listener import Listener

# Above this variance of an observation's log likelihood, WAIC is unreliable.
_LARGEST_WAIC_VARIANCE = 0.4
FIELDS = (
    *("file", "elpd_loo", "se_loo", "p_loo", "loo_diff", "se_loo_diff", "max_pareto_k", "high_pareto_k"),
    *("elpd_waic", "se_waic", "p_waic", "waic_diff", "se_waic_diff"),
    *("log_evidence", "se_log_evidence", "log_bayes_factor", "se_log_bayes_factor"),
)


@dataclass(frozen=True)
class Fit:
    origin: str
    model: Model
    draws: Draws


@dataclass(frozen=True)
class Comparison:
    """`models` has `FIELDS` for each, best first. Differences and Bayes factors are against the first."""

    models: list[dict[str, Any]]
    observations: list[str]
    pointwise: dict[str, loo.Pointwise]
    notes: list[str]


def compare_fits(fits: Sequence[Fit], seed: int, with_evidence: bool, listener: Listener) -> Comparison:
    observed = [loo.observed_by(fit.model, fit.origin) for fit in fits]
    for fit, own in zip(fits[1:], observed[1:], strict=True):
        _refuse_different(fits[0].origin, observed[0], fit.origin, own)
    notes, terms, rows = [], {}, []
    for fit, own in zip(fits, observed, strict=True):
        weights = load(fit.draws.stats["log_weight"]) if "log_weight" in fit.draws.stats else None
        likelihood = Likelihood(fit.model)
        found = loo.pointwise(
            likelihood.terms(fit.draws, fit.origin), weights, None, partial(listener.progress, fit.origin)
        )
        terms[fit.origin] = found = loo.Pointwise(*(each[own.order] for each in astuple(found)))
        limit = loo.largest_good_k(fit.draws.chains * fit.draws.draws)
        doubts = unnormalised_at_draws(fit.model, fit.draws, fit.origin)
        remarks = [*doubts.values(), *_on_the_model(fit.model, own, likelihood), *_cautions(own, found, limit)]
        evidence, error = _evidence(fit, seed, list(doubts), remarks) if with_evidence else (math.nan, math.nan)
        notes += [f"{fit.origin}: {remark}" for remark in remarks]
        row = {"file": fit.origin, "log_evidence": evidence, "se_log_evidence": error}
        row |= {"max_pareto_k": float(found.pareto_k.max()), "high_pareto_k": int((found.pareto_k > limit).sum())}
        for name, values in (("loo", found.loo), ("waic", found.waic)):
            row |= {f"elpd_{name}": values.sum(), f"se_{name}": loo.standard_error(values)}
            row[f"p_{name}"] = (found.fitted - values).sum()
        rows.append(row)
    rows.sort(key=lambda row: -row["elpd_loo"])  # type: ignore[operator]
    _add_differences(rows, terms)
    return Comparison([{key: row[key] for key in FIELDS} for row in rows], observed[0].names, terms, notes)


def _add_differences(rows: list[dict[str, Any]], terms: dict[str, loo.Pointwise]) -> None:
    best = terms[rows[0]["file"]]
    base = next((row for row in rows if math.isfinite(row["log_evidence"])), rows[0])
    for row in rows:
        own = terms[row["file"]]
        for name, differences in (("loo", own.loo - best.loo), ("waic", own.waic - best.waic)):
            row |= {f"{name}_diff": differences.sum(), f"se_{name}_diff": loo.standard_error(differences)}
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


def _on_the_model(model: Model, observed: loo.Observed, likelihood: Likelihood) -> Iterator[str]:
    """Where dropping an observation's term does not leave it out, which Pareto k cannot see."""
    seen = scored(model)
    unscored = [each.factor for each in observations(model) if not any(each.factor is other.factor for other in seen)]
    for factor in [*written_terms(model), *unscored]:
        yield f"{factor.title} is left out of LOO and WAIC. {how_to_observe(model, factor) or ''}".strip()
    if len(observed.names) == 1:
        yield "There is one observation, so LOO and WAIC have nothing to predict it from, and are unreliable."
    if twice := _observed_twice(model):
        yield f"Values of '{twice}' are observed twice, and so are never left out: LOO and WAIC are unreliable."
    responses = {key for each in seen for key in observed_columns(model, each)}
    own = {each.statement.text: observed_columns(model, each) for each in seen}
    for statement in (each for each in model.statements if each.kind in ("sample", "require")):
        if read := sorted(columns_read(model, [true_distribution(statement)]) & own.get(statement.text, responses)):
            yield (
                f"'{shortened(statement.text)}' reads '{read[0]}', so a value that is left out still bears on the "
                "fit. LOO and WAIC score each term given the other data, and are no strict cross-validation."
            )
    limited = [each.name for each in seen if not all(end.is_data for end in each.factor.bounds)]
    limited += [observed.names[i] for i in np.flatnonzero(likelihood.can_be_ruled_out[observed.order])]
    if names := listing(list(dict.fromkeys(limited)), 3):
        yield (
            f"Some values of the parameters make {names} impossible, and the run has no draws there. "
            "LOO and WAIC are unreliable, and too favourable, where one observation rules those out."
        )


def _observed_twice(model: Model) -> str | None:
    positions: dict[str, list[Array]] = {}
    for each in scored(model):
        if each.column:
            positions.setdefault(each.column, []).append(each.event_positions.ravel())
    return next((key for key, parts in positions.items() if np.bincount(np.concatenate(parts)).max() > 1), None)


def _cautions(observed: loo.Observed, found: loo.Pointwise, limit: float) -> list[str]:
    remarks = []
    total = len(observed.names)
    if high := int((found.pareto_k > limit).sum()):
        worst = ", ".join(observed.names[i] for i in np.argsort(-found.pareto_k)[: min(high, 3)])
        remarks.append(
            f"Pareto k is above {limit:.2g} for {high:,} of {total:,} observations (worst: {worst}), "
            "so LOO is unreliable, and probably too favourable."
        )
    if wide := int((found.fitted - found.waic > _LARGEST_WAIC_VARIANCE).sum()):
        remarks.append(f"WAIC is unreliable for {wide:,} of {total:,} observations; prefer LOO.")
    return remarks


def _evidence(fit: Fit, seed: int, doubtful: list[Factor], remarks: list[str]) -> tuple[float, float]:
    from mhcli.comparison.bridge_sampling import MAY_BE_UNNORMALISED, estimate_evidence

    model = fit.model
    flat = [each for each in model.factors if each.distribution and not each.distribution.proper]
    if loose := [*flat, *doubtful, *requirements(model), *written_terms(model)]:
        remarks.append(f"No Bayes factor, because {loose[0].title} leaves the model unnormalised.")
        return math.nan, math.nan
    if twice := _observed_twice(model):
        remarks.append(f"No Bayes factor, because observing '{twice}' twice leaves the model unnormalised.")
        return math.nan, math.nan
    try:
        found = estimate_evidence(model, fit.draws, "bridge", seed)
    except MhcliError as error:
        remarks.append(f"No Bayes factor: {error.message}.")
        return math.nan, math.nan
    # Each `density` has been seen to be normalised.
    remarks += [each for each in found.warnings if not each.startswith(MAY_BE_UNNORMALISED)]
    return found.log_evidence, found.error
