"""What a reader of a comparison should be told: where its estimates are not what they seem."""

from collections.abc import Iterator

import numpy as np

from mhcli.arrays import Array
from mhcli.comparison import loo
from mhcli.comparison.likelihood import Likelihood, scored
from mhcli.diagnostics.findings import listing
from mhcli.language.parser import shortened
from mhcli.model.model import Model
from mhcli.prediction.censoring import true_distribution
from mhcli.prediction.observed import columns_read, observations, observed_columns, written_terms
from mhcli.prediction.written import how_to_observe

# Above this variance of an observation's log likelihood, WAIC is unreliable.
_LARGEST_WAIC_VARIANCE = 0.4
# A mean that rests on fewer draws may have missed those that matter most.
_FEWEST_EFFECTIVE = 25


def on_the_model(model: Model, observed: loo.Observed, likelihood: Likelihood, refits: bool) -> Iterator[str]:
    """Where dropping an observation's term does not leave it out, which Pareto k cannot see."""
    seen, methods = scored(model), "LOO, WAIC and K-fold" if refits else "LOO and WAIC"
    unscored = [each.factor for each in observations(model) if not any(each.factor is other.factor for other in seen)]
    for factor in [*written_terms(model), *unscored]:
        stays = ", and stays whole in every refit" * refits
        yield f"{factor.title} is left out of {methods}{stays}. {how_to_observe(model, factor) or ''}".strip()
    if len(observed.names) == 1:
        yield "There is one observation, so LOO and WAIC have nothing to predict it from, and are unreliable."
    if twice := observed_twice(model):
        yield f"Values of '{twice}' are observed twice, and so are never left out: LOO and WAIC are unreliable."
    responses = {key for each in seen for key in observed_columns(model, each)}
    own = {each.statement.text: observed_columns(model, each) for each in seen}
    for statement in (each for each in model.statements if each.kind in ("sample", "require")):
        if read := sorted(columns_read(model, [true_distribution(statement)]) & own.get(statement.text, responses)):
            yield (
                f"'{shortened(statement.text)}' reads '{read[0]}', so a value that is left out still bears on the "
                f"fit. {methods} score each term given the other data, and are no strict cross-validation."
            )
    limited = [each.name for each in seen if not all(end.is_data for end in each.factor.bounds)]
    limited += [observed.names[i] for i in np.flatnonzero(likelihood.can_be_ruled_out[observed.order])]
    if names := listing(list(dict.fromkeys(limited)), 3):
        yield (
            f"Some values of the parameters make {names} impossible, and the run has no draws there. "
            "LOO and WAIC are unreliable, and too favourable, where one observation rules those out. " + _remedy(refits)
        )


def observed_twice(model: Model) -> str | None:
    positions: dict[str, list[Array]] = {}
    for each in scored(model):
        if each.column:
            positions.setdefault(each.column, []).append(each.event_positions.ravel())
    return next((key for key, parts in positions.items() if np.bincount(np.concatenate(parts)).max() > 1), None)


def on_loo(observed: loo.Observed, found: loo.Pointwise, limit: float, refits: bool) -> Iterator[str]:
    wide = int((found.fitted - found.waic > _LARGEST_WAIC_VARIANCE).sum())
    if (high := found.pareto_k > limit).any():
        yield (
            f"Pareto k is above {limit:.2g} for {_some(observed, high, -found.pareto_k)}, so LOO is unreliable, and "
            f"probably too favourable. {'So is WAIC. ' * bool(wide)}{_remedy(refits)}"
        )
    elif wide:
        yield f"WAIC is unreliable for {wide:,} of {len(observed.names):,} observations."


def on_kfold(observed: loo.Observed, terms: Array, effective: Array) -> Iterator[str]:
    if (impossible := np.isneginf(terms)).any():
        yield f"No draw of the refit allows {_some(observed, impossible, terms)}, so elpd_kfold is -inf."
    if (few := (effective < _FEWEST_EFFECTIVE) & ~impossible).any():
        yield (
            f"Under {_FEWEST_EFFECTIVE} draws of a refit come near {_some(observed, few, effective)}, so "
            "elpd_kfold may be too low, by more than its mcse. More draws in the spec would help."
        )


def _some(observed: loo.Observed, chosen: Array, scores: Array) -> str:
    """The lowest are the worst."""
    positions = np.flatnonzero(chosen)
    worst = ", ".join(observed.names[i] for i in positions[np.argsort(scores[positions])[:3]])
    return f"{len(positions):,} of {len(chosen):,} observations (worst: {worst})"


def _remedy(refits: bool) -> str:
    return "Go by elpd_kfold." if refits else "--kfold 10 refits the models instead."
