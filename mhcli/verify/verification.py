"""Whether a spec's blocks and kernels sample its target.

The joint test asks whether they leave the target invariant. That cannot see a scheme that misses part of the support,
so a run from a single start is also compared with a reference.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array
from mhcli.auto import build_sampler
from mhcli.errors import InputError
from mhcli.model.selection import describe
from mhcli.spec import LoadedSpec
from mhcli.verify.geweke import joint_test
from mhcli.verify.outcomes import Outcome, Statistic, Test, adjusted_p, ranked, ratio, suspects, watched_slots
from mhcli.verify.references import PRECISION, Reference, references
from mhcli.verify.windows import Watched, Window

# Differences of this many standard deviations are forgiven: no reference is perfect, and no run is endless.
_SLACK = {"simulation": 0.002, "exact": 0.006, "kernel": 0.02}
_LASTING, _FINAL_RHAT = 0.6, 1.02


@dataclass(frozen=True)
class Verification:
    tests: list[Test]
    alpha: float
    seed: int
    notes: list[str]

    @property
    def outcome(self) -> Outcome:
        outcomes = [test.outcome for test in self.tests]
        return "failed" if "failed" in outcomes else "passed" if "passed" in outcomes else "inconclusive"

    @property
    def parameters(self) -> list[str]:
        return list(dict.fromkeys(name for test in self.tests for name in test.parameters))


def verify_sampler(
    loaded: LoadedSpec, alpha: float = 0.001, allow_code: bool = False, threads: int | None = None
) -> Verification:
    """A correct sampler fails with probability at most `alpha`, of which each test has half."""
    if not 0 < alpha < 1:
        raise InputError(f"a false-alarm rate lies between 0 and 1, as in 0.001; {alpha:g} does not")
    sampler = build_sampler(loaded, allow_code)
    model = sampler.model
    run = Watched(sampler, watched_slots(model, model.parameters), threads)
    blocks = [entry.as_written() for entry in sampler.entries(run.population.state)]
    tests = [joint_test(model, blocks, alpha / 2, sampler.seed, allow_code, threads)]
    if tests[0].outcome != "failed":
        kinds = {entry.kind for entry in sampler.entries(run.population.state)}
        others = references(sampler, run.watched, kinds, allow_code, threads)
        tests.append(_against(others, run, alpha / 2, tests[0].outcome == "passed"))
    return Verification(tests, alpha, sampler.seed, [*loaded.notes, *model.notes, *model.warnings])


def _against(others: Iterable[Reference], run: Watched, alpha: float, is_invariant: bool) -> Test:
    """Another kernel can be wrong too, so a failure against one is put to a second, where there is one."""
    failures = []
    for reference in others:
        test = _run_test(run, reference, alpha, is_invariant, is_brief=reference.is_doubtful)
        if test.outcome == "passed" or (test.outcome == "inconclusive" and not reference.is_doubtful):
            return test
        if not reference.is_doubtful:
            failures.append(test)
        if len(failures) == 2:
            break
    reason = "the model is too large for an exact answer, and no unrelated kernel sampled it reliably"
    unjudged = Test("kernel", "inconclusive", "a run from one start against an unrelated kernel", reason)
    return failures[0] if failures else unjudged


def _run_test(run: Watched, reference: Reference, alpha: float, is_invariant: bool, is_brief: bool) -> Test:
    """A run passes as soon as it agrees, and fails only in its last window: a slow start is no fault."""
    spec, model = run.sampler.spec, run.sampler.model
    names = [model.element_at(int(slot)) for slot in run.watched]
    before, window = math.inf, run.latest or run.next_window()
    while True:
        statistics, is_precise = _compared(window, reference, names)
        agrees, is_mixed = statistics[0].p >= alpha, window.is_mixed
        is_long = run.iterations >= spec.draws * spec.thin
        gap = abs(statistics[0].z) / math.sqrt(run.length)
        # The z of a lasting fault grows with the root of the window's length; that of a slow start falls behind.
        is_lasting, before = not agrees and gap > _LASTING * before, math.inf if agrees else gap
        is_final = is_lasting and window.rhat <= _FINAL_RHAT and run.iterations >= 4 * spec.draws * spec.thin
        if (is_mixed and is_precise and (agrees or is_brief)) or is_final or not run.may_go_on:
            break
        window = run.next_window()
    description = f"a run from one start against {reference.description}"
    sizes = run.population.chains, run.iterations
    if agrees and is_mixed:
        return Test(reference.method, "passed", description, "", *sizes, statistics)
    if agrees or not (is_mixed or is_long):
        reason = f"the chains mix too slowly to be judged in {run.iterations:,} iterations"
        return Test(reference.method, "inconclusive", description, reason, *sizes, statistics)
    if not is_mixed:
        cause = f"the chains have not covered the target in {run.iterations:,} iterations"
    elif is_invariant and spec.temperatures is None:
        cause = "the scheme leaves the target invariant, but does not reach all of it"
    else:
        cause = "the scheme samples another distribution, or does not reach all of the target"
    guilty = suspects(statistics, alpha) or describe(model, model.parameters)
    worst = next((each for each in statistics if each.p < alpha and each.parameters), statistics[0])
    return Test(reference.method, "failed", description, f"{cause}: {worst.description}", *sizes, statistics, guilty)


def _compared(window: Window, reference: Reference, names: list[str]) -> tuple[list[Statistic], bool]:
    shares, errors = reference.estimates(window)
    # Chains that happen to visit a tail too seldom also understate their error.
    errors = errors * np.clip(reference.spreads / np.sqrt(np.maximum(shares * (1 - shares), 1e-12)), 1, 3)
    differences = shares - reference.probabilities
    excess: Array = np.maximum(np.abs(differences) - _SLACK[reference.method] * reference.spreads, 0)
    z = np.sign(differences) * ratio(excess, np.hypot(errors, reference.errors))
    p, statistics = adjusted_p(z, min(len(window.values) - 1, reference.degrees)), []
    for i, column in enumerate(reference.columns):
        own = tuple(names[column : column + 1])
        event = f"P({own[0] if own else 'logp'} <= {reference.thresholds[i]:.4g})"
        text = f"{event} is {shares[i]:.3f}, and should be {reference.probabilities[i]:.3f}"
        statistics.append(Statistic(own, text, float(z[i]), float(p[i])))
    return ranked(statistics), bool((errors <= PRECISION * reference.spreads).all())
