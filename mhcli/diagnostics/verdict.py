"""Judging each element's draws. docs/diagnose.md gives the rules and their reasons."""

from collections.abc import Sequence

import numpy as np

from mhcli.arrays import Array
from mhcli.diagnostics.advice import Adviser
from mhcli.diagnostics.findings import DEFAULT_MAX_RHAT, DEFAULT_MIN_ESS, Finding, Limits, Routine, Verdict, listing
from mhcli.diagnostics.normal import upper_mean_square_quantile, upper_normal_quantile
from mhcli.diagnostics.statistics import Columns
from mhcli.draws import Draws, Element, load_elements
from mhcli.text import counted

FEWEST_DRAWS = 20
# Up to these sizes the limits hold to the letter. Beyond them, chance alone would often break one.
FEW_ELEMENTS = 10
FEW_CHAINS = 8
# The probability that any element of a sound run differs between chains by more than is put down to chance.
_FALSE_ALARM = 0.001
_NEVER_CHANCE_RHAT = 1.1
# Autocorrelation times from short chains come out low, so that their disagreement comes out high.
_TIME_BIAS = 0.6
# Shifts between the halves of the run, in standard deviations: the least that matters, and one beyond doubt.
_LEAST_DRIFT = 0.1
_PLAIN_DRIFT = 1.3
# No mean exists from a Pareto k of 1, and its estimate may be this low.
_NO_MEAN_K = 0.8


def judge_elements(
    draws: Draws, elements: Sequence[Element], columns: Columns, limits: Limits, fixed: Array
) -> Verdict:
    """`fixed` marks the elements that are constant by construction."""
    verdict = Verdict()
    for row in np.flatnonzero((columns["nonfinite"] > 0) & ~fixed).tolist():
        message = (
            f"{int(columns['nonfinite'][row]):,} of {counted(draws.chains * draws.draws, 'draw')} are NaN, infinite "
            "or missing. Look for an overflow, or an argument outside its range, where it is computed."
        )
        verdict.problems.append(Finding("nonfinite", elements[row].name, message))
    if draws.draws < FEWEST_DRAWS:
        enough = max(100, int(limits.min_ess / draws.chains))
        message = f"Chains of {counted(draws.draws, 'draw')} are too short to judge. Keep {enough:,} or more a chain."
        verdict.problems.append(Finding("too_few_draws", None, message))
        return verdict
    _judge_constants(verdict, draws, elements, columns["constant"] == 1, fixed)
    _judge_mixing(verdict, draws, elements, columns, limits)
    _judge_tails(verdict, elements, columns["tail_k"])
    if pair := _identical_chains(draws, elements, columns):
        message = f"Chains {pair[0]} and {pair[1]} are identical, so their agreement means nothing. Seed them apart."
        verdict.problems.append(Finding("identical_chains", None, message))
    return verdict


def _judge_tails(verdict: Verdict, elements: Sequence[Element], shapes: Array) -> None:
    for heavy, lacks in ((shapes > _NO_MEAN_K, "mean and sd"), (shapes <= _NO_MEAN_K, "sd")):
        if names := [elements[row].name for row in np.flatnonzero(heavy).tolist()]:
            message = (
                f"The tail of {listing(names)} is so heavy (Pareto k {'up to ' * (len(names) > 1)}"
                f"{shapes[heavy].max():.2f}) that the {lacks} may not exist, and the mean's error is too small. "
                "Use the median and the interval, or a log."
            )
            verdict.warnings.append(Finding("heavy_tail", None, message))


def _identical_chains(draws: Draws, elements: Sequence[Element], columns: Columns) -> tuple[int, int] | None:
    """Two chains that end alike in the best-mixing elements, with too many distinct values for coincidence."""
    best = sorted(np.argsort(-np.nan_to_num(columns["ess_tail"]))[:3].tolist())
    endings = load_elements(draws.sliced(slice(-100, None), slice(10_000)), [elements[row] for row in best])
    seen: dict[bytes, int] = {}
    for chain, ending in enumerate(endings.swapaxes(0, 1)):
        first = seen.setdefault(ending.tobytes(), chain)
        if first != chain and max(len(set(row[np.isfinite(row)].tolist())) for row in ending) >= FEWEST_DRAWS:
            return first, chain
    return None


def _judge_constants(
    verdict: Verdict, draws: Draws, elements: Sequence[Element], constant: Array, fixed: Array
) -> None:
    parameters = set(draws.meta.get("parameters", ())) - set(draws.meta.get("discrete", ()))
    advice = "Check that the start has a finite density, and try a smaller step."
    unmoved = []
    for element in (elements[row] for row in np.flatnonzero(constant & ~fixed).tolist()):
        if element.variable in parameters and np.dtype(draws.variables[element.variable].dtype).kind == "f":
            verdict.problems.append(Finding("stuck", element.name, f"It never moves, in any chain. {advice}"))
        else:
            unmoved.append(element.name)
    everything = sum(int(np.prod(array.shape[2:])) for array in draws.variables.values())
    if unmoved and np.count_nonzero(constant) == everything:
        verdict.problems.append(Finding("stuck", None, f"Nothing ever moves, in any chain. {advice}"))
    elif unmoved:
        message = f"One value throughout, so not judged: {listing(unmoved)}. Make sure that this is as it should be."
        verdict.warnings.append(Finding("constant", None, message))
    if names := [elements[row].name for row in np.flatnonzero(fixed).tolist()]:
        verdict.warnings.append(Routine("constant", None, f"Constant by construction: {listing(names)}."))


def _judge_mixing(
    verdict: Verdict, draws: Draws, elements: Sequence[Element], columns: Columns, limits: Limits
) -> None:
    rhat, ess = columns["rhat"], columns["ess_least"]
    judged = (columns["constant"] == 0) & (columns["nonfinite"] == 0)
    count = max(int(np.count_nonzero(judged)), 1)
    stuck = columns["stuck_chains"] > 0
    high_rhat, low_ess = judged & ~(rhat <= limits.max_rhat), judged & ~(ess >= limits.min_ess)

    most = upper_mean_square_quantile(_FALSE_ALARM / count, 2 * draws.chains - 1) + _TIME_BIAS
    agree = columns["disagreement"] <= most
    is_large = count > FEW_ELEMENTS or draws.chains > FEW_CHAINS
    chance = is_large & agree & (columns["ess_within"] >= limits.min_ess) & (rhat <= _NEVER_CHANCE_RHAT)
    rare = (columns["rare"] == 1) & (draws.chains * draws.draws >= limits.min_ess)
    # A limit stricter than the default was asked for on purpose, and gets no allowance.
    bad_rhat = high_rhat & ~((chance | rare) & (limits.max_rhat >= DEFAULT_MAX_RHAT))
    bad_ess = low_ess & ~((chance | rare) & (limits.min_ess <= DEFAULT_MIN_ESS))

    # Many chains that drift alike agree with each other, yet their bias dwarfs the Monte Carlo error.
    shifted = np.abs(columns["shift_z"]) > (1 + _TIME_BIAS / 2) * upper_normal_quantile(_FALSE_ALARM / count / 2)
    drifts = shifted & (np.abs(columns["shift"]) > _LEAST_DRIFT * np.sqrt((limits.max_rhat - 1) / 0.01)) & ~rare
    # A steep trend passes for autocorrelation, and so hides from that test.
    drifts |= bad_rhat & (np.abs(columns["shift"]) > _PLAIN_DRIFT)
    # Among thousands of chains, a few that sit in another mode hardly move R-hat.
    isolated = (columns["isolated_chains"] > 0) & (draws.chains > FEW_CHAINS) & ~bad_rhat & ~stuck

    unburnt = (columns["transient_chance"] < _FALSE_ALARM / count) & ~rare & ~stuck
    # A looser limit allows for chains that have not quite settled.
    tolerated = unburnt & (limits.max_rhat > DEFAULT_MAX_RHAT)
    unburnt &= ~tolerated

    failing = np.flatnonzero(stuck | isolated | bad_rhat | bad_ess | drifts | unburnt).tolist()
    adviser = Adviser(draws, elements, columns, limits, agree)
    for row in sorted(failing, key=lambda row: (not stuck[row], np.nan_to_num(ess[row]))):
        name = elements[row].name
        if stuck[row]:
            verdict.problems.append(Finding("stuck", name, adviser.on_stuck(row)))
        if isolated[row]:
            verdict.problems.append(Finding("isolated", name, adviser.on_isolated(row)))
        if unburnt[row]:
            verdict.problems.append(Finding("transient", name, adviser.on_transient(row)))
        if drifts[row] or (bad_rhat[row] and adviser.wanders(row)):
            verdict.problems.append(Finding("drift", name, adviser.on_drift(row, steady=drifts[row])))
        if bad_rhat[row]:
            verdict.problems.append(Finding("rhat", name, adviser.on_rhat(row, drifts[row])))
        if bad_ess[row]:
            verdict.problems.append(Finding("ess", name, adviser.on_ess(row, drifts[row])))

    for row in np.flatnonzero(tolerated).tolist():
        verdict.warnings.append(Finding("transient", elements[row].name, adviser.on_transient(row)))
    excused = high_rhat | low_ess
    excused[failing] = False
    if names := [elements[row].name for row in np.flatnonzero(excused & ~rare).tolist()]:
        message = (
            f"R-hat or ESS misses its limit for {listing(names)}, but by no more than chance explains "
            f"with {counted(count, 'variable')} and {counted(draws.chains, 'chain')}."
        )
        verdict.warnings.append(Finding("chance", None, message))
    if names := [elements[row].name for row in np.flatnonzero(excused & rare).tolist()]:
        message = (
            f"Over 99% of the draws have one value for {listing(names)}. The probability of the other values is small, "
            "and only roughly known: draw more if it matters."
        )
        verdict.warnings.append(Finding("rare", None, message))
    if names := [elements[row].name for row in np.flatnonzero(shifted & ~drifts & ~rare & ~bad_rhat).tolist()]:
        message = f"The first and second halves differ a little for {listing(names)}. A longer burn-in is safer."
        verdict.warnings.append(Finding("drift", None, message))
