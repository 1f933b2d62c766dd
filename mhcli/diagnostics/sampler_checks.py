"""Judging what the sampler recorded about itself: divergences, weights, acceptance and swaps."""

import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.diagnostics.convergence import basic_rhat, split, standardise
from mhcli.diagnostics.findings import Finding, Routine, Verdict
from mhcli.diagnostics.measurement import even_sample
from mhcli.diagnostics.psis import pareto_k
from mhcli.draws import Draws
from mhcli.draws.pieces import load, pieces
from mhcli.text import counted, first_few

_DIVERGENT_SHARE = _STRAY_SHARE = 0.001
_UNRELIABLE_K = 0.7
_DOUBTFUL_K = 0.5
_RARE_SWAPS = 0.05
_LOGP_RHAT = 1.2
_SAMPLE_SIZE = 2**21


def judge_sampler(draws: Draws, verdict: Verdict, judged: Collection[str]) -> None:
    """Add to the verdict on the elements. Poor tuning is a problem only where the draws have suffered from it."""
    # What the model itself shows is the cause of whatever the draws show, and so comes first.
    # But poor mixing alone leaves mass unvisited.
    effects = []
    for found in reversed(draws.meta.get("findings", ())):
        name, message = found["variable"], found["message"]
        if name is not None and name not in judged:
            name, message = None, f"{name}: {message}"
        finding = Finding(found["code"], name, message)
        if found["code"] == "missed_mode" and found["fails"]:
            effects.append(finding)
        else:
            (verdict.problems if found["fails"] else verdict.warnings).insert(0, finding)
    tuning = verdict.problems if verdict.problems or effects else verdict.warnings
    sample = even_sample(Draws({}, draws.stats), _SAMPLE_SIZE)
    if divergences := _count_divergences(draws):
        message = (
            f"{counted(divergences, 'divergence')} in {counted(draws.chains * draws.draws, 'draw')}: part of the "
            "target is too sharply curved for the step, and may be missed. Raise the target acceptance, or "
            "reparametrise (a hierarchy in its non-centred form)."
        )
        serious = divergences > _DIVERGENT_SHARE * draws.chains * draws.draws
        (verdict.problems if serious else verdict.warnings).append(Finding("divergences", None, message))
    with np.errstate(over="ignore"):
        for finding, is_serious in _on_weights(sample, "sampled_at_temperature" in draws.meta):
            (verdict.problems if is_serious else tuning).append(finding)
    tuning.extend(_on_acceptance(draws))
    tuning.extend(_on_swaps(draws))
    verdict.problems += effects
    if "logp" in draws.stats:
        _judge_logp(draws.stats["logp"], load(sample.stats["logp"]), verdict)
    verdict.warnings.extend(_on_the_run(draws))


def _count_divergences(draws: Draws) -> int:
    if "divergent" in draws.stats:
        counts = (np.nan_to_num(piece.astype(float)).clip(0, 2**32) for _, _, piece in pieces(draws.stats["divergent"]))
        return int(sum(piece.sum() for piece in counts))
    return int(sum(block.get("divergences") or 0 for block in draws.blocks))


def _on_weights(draws: Draws, is_tempered: bool) -> Iterator[tuple[Finding, bool]]:
    """Findings on heavy-tailed weights, each with whether it is beyond doubt."""
    if "log_weight" in draws.stats and (k := _tail_shape(load(draws.stats["log_weight"]))) > _DOUBTFUL_K:
        message = f"A few draws carry most of the weight (Pareto k is {k:.2f}), so the errors shown are too small. " + (
            "Sample at a temperature nearer to 1." if is_tempered else "Use a gentler tilt."
        )
        yield Finding("pareto_k", None, message), k > _UNRELIABLE_K
    if "proposal_log_weight" not in draws.stats:
        return
    logs = load(draws.stats["proposal_log_weight"])
    if (k := _tail_shape(logs)) > _DOUBTFUL_K:
        logs = logs[np.isfinite(logs)].astype(np.float64)
        # A proposal that is far too wide gives a high k too. It is slow but safe, and most of its weights vanish.
        is_wide = np.median(logs) < logs.max() + math.log(1e-3 * np.exp(logs - logs.max()).mean())
        cause = (
            "Few of the proposal's candidates come near the target ({}). Move or narrow the proposal."
            if is_wide
            else "The proposal's tails are too light ({}), so the target's tails are visited too seldom. "
            "Widen the proposal, or use a Student t."
        )
        yield Finding("pareto_k", None, cause.format(f"Pareto k is {k:.2f}")), k > _UNRELIABLE_K and not is_wide


def _tail_shape(log_weights: Array) -> float:
    logs = log_weights[log_weights < np.inf].astype(np.float64)
    if len(logs) < 100 or logs.max() == -np.inf:
        return math.nan
    weights = np.exp(logs - logs.max())
    # Weights that never reach ten times their mean, or that pile up at a bound, do no harm whatever their shape.
    if weights.mean() > 0.1 or np.count_nonzero(weights > 0.5) >= 20:
        return math.nan
    return pareto_k(logs)


def _on_acceptance(draws: Draws) -> Iterator[Finding]:
    for block in draws.blocks:
        rate, (low, high) = block.get("acceptance"), block.get("acceptance_range") or (0, 1)
        name = f"The block '{block.get('update')}'" + (f" of {block['run']}" if "run" in block else "")
        if block.get("untuned"):
            message = (
                f"{name} could not be tuned, because burn_in is 0: {block.get('kind')} runs on its first guess. "
                "Allow a burn-in, or give the size of its steps."
            )
            yield Finding("untuned", None, message)
        if rate is not None and not low <= rate <= high:
            fact = f"accepts {100 * rate:.3g}% of its proposals"
            remedy = _remedy(block, rate > high)
        elif poor := _poor_elements(block, draws, low, high):
            listed = first_few([f"{100 * rate:.3g}% at element {position}" for position, rate in poor], 4)
            fact = f"has an acceptance of {listed} (counted from 0)"
            remedy = " ".join(dict.fromkeys(_remedy(block, rate > high, by_element=True) for _, rate in poor))
        else:
            continue
        message = f"{name} {fact}, where {block.get('kind')} works well from {low:.0%} to {high:.0%}. {remedy}"
        yield Finding("acceptance", None, message.strip())


def _poor_elements(block: dict[str, Any], draws: Draws, low: float, high: float) -> list[tuple[int, float]]:
    """The worst first. One rate among many may stray by chance, and tuning has done what it can for its own."""
    rates = np.array(block.get("acceptances") or [], float)
    if "tuned" in block or not rates.size:
        return []
    # Under a random order, the elements share the iterations.
    proposals = max(draws.chains * draws.draws / len(rates), 1)
    strays = np.nan_to_num(np.maximum(low - rates, rates - high)) - 4 * math.sqrt(low * (1 - low) / proposals)
    return [(int(k), float(rates[k])) for k in np.argsort(-strays, kind="stable") if strays[k] > 0]


def _remedy(block: dict[str, Any], is_high: bool, by_element: bool = False) -> str:
    if block.get("untuned"):
        return ""
    if not is_high and block.get("kind") in ("independence", "custom", "pseudo_rejection"):
        return "Bring the proposal closer to the target" + (
            "." if by_element else ", or update fewer variables at once."
        )
    if by_element:
        return "Give those elements steps of another size, or leave the size out to have it tuned."
    if is_high:
        return "Its steps are too short: enlarge them, or leave their size out to have it tuned."
    return "Its steps are too long: shrink them, leave their size out to have it tuned, or split the block."


def _on_swaps(draws: Draws) -> Iterator[Finding]:
    rates = [rate for rate in draws.meta.get("swap_rates") or () if rate is not None]
    if rates and min(rates) < _RARE_SWAPS:
        message = f"Two neighbouring temperatures swap only {min(rates):.1%} of the time. Add temperatures between."
        yield Finding("swaps", None, message)


def _judge_logp(logp: Array, sample: Array, verdict: Verdict) -> None:
    if bad := sum(np.count_nonzero(~np.isfinite(piece)) for _, _, piece in pieces(logp)):
        message = f"The log density is NaN or infinite at {counted(int(bad), 'draw')}. Check the starts and the target."
        verdict.problems.append(Finding("nonfinite", None, message))
    elif not verdict.problems and sample.shape[1] >= 4:
        with np.errstate(all="ignore"):
            rhat = basic_rhat(split(standardise(sample[None].astype(np.float64))[0]))[0]
        if rhat > _LOGP_RHAT:
            message = f"The chains differ in log density (R-hat {rhat:.2f}): check the variables not judged here."
            verdict.warnings.append(Finding("logp", None, message))


def _on_the_run(draws: Draws) -> Iterator[Finding]:
    yield from (Finding("model", None, text) for text in draws.meta.get("warnings", ()))
    for block in draws.blocks:
        if count := block.get("nan_proposals"):
            message = (
                f"The block '{block.get('update')}' rejected {counted(int(count), 'proposal')} whose density was NaN. "
                "If the density is meant to be zero there, say so with a bound or `require`."
            )
            # A wide proposal now and then lands where a matrix is singular or a power overflows, far from any mass.
            is_stray = count <= _STRAY_SHARE * draws.chains * draws.draws
            yield (Routine if is_stray else Finding)("nan_proposals", None, message)
    if draws.meta.get("interrupted"):
        yield Finding("interrupted", None, "The run was interrupted. `mhcli run --resume` finishes it.")
    shortfall = draws.meta.get("until", {}).get("message")
    if draws.meta.get("timed_out"):
        yield Finding("timed_out", None, shortfall or "The run used up `until.seconds` before it met its goals.")
    elif shortfall:
        yield Finding("goals_unmet", None, shortfall)
