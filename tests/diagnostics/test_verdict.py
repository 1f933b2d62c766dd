"""The verdict passes sound runs and fails unsound ones, for the right reason."""

import numpy as np
import pytest
from scipy import stats

from mhcli.diagnostics.summary import summarise
from mhcli.draws import Draws
from mhcli.errors import InputError
from tests.diagnostics.simulated import autoregressive, random_walk

GOOD = autoregressive(0.3, (4, 1000))
LAST_CHAIN = np.array([[0], [0], [0], [1]])


def judged(x, *, limits=None, **fields):
    return summarise(Draws(x if isinstance(x, dict) else {"x": x}, **fields), **(limits or {}))


def codes(findings):
    return {finding.code for finding in findings}


def changed(x, where, value):
    x = x.copy()
    x[where] = value
    return x


SOUND = {
    "one chain": lambda: autoregressive(0.3, (1, 3000)),
    "antithetic": lambda: autoregressive(-0.9, (4, 1000)),
    "alternating": lambda: np.tile([1.0, -1.0], (4, 500)),
    "binary": lambda: GOOD > 0.5,
    "counts": lambda: np.random.default_rng(1).poisson(2, (4, 1000)),
    "tiny": lambda: 1e-15 * GOOD,
    "huge": lambda: 1e15 + GOOD,
    "heavy tails": lambda: np.random.default_rng(1).standard_cauchy((4, 1000)),
    "rare indicators": lambda: (autoregressive(0.9, (8, 2000, 20)) > np.linspace(2, 4, 20)).astype(int),
    "one long rare spell": lambda: changed(np.zeros((8, 2000), int), (3, slice(100, 200)), 1),
    "one rare draw, mid-chain": lambda: changed(np.zeros((4, 1001), int), (0, 500), 1),
    "spike and slab": lambda: GOOD * (autoregressive(0.3, (4, 1000), seed=2) > 2.9),
    "short steps": lambda: random_walk(0.83, (8, 3000)),
    "long steps": lambda: random_walk(4.8, (8, 2000)),
    "many short chains": lambda: random_walk(0.5, (1024, 500)),
    "many variables": lambda: autoregressive(0.3, (4, 400, 2000)),
}
UNSOUND = {
    "NaN": ("nonfinite", lambda: changed(GOOD, (2, 7), np.nan)),
    "infinite": ("nonfinite", lambda: changed(GOOD, (2, 7), -np.inf)),
    "one draw": ("too_few_draws", lambda: GOOD[:, :1]),
    "three draws": ("too_few_draws", lambda: GOOD[:, :3]),
    "many tiny chains": ("too_few_draws", lambda: GOOD.reshape(500, 8)),
    "slow": ("ess", lambda: autoregressive(0.95, (4, 1000))),
    "shifted chain": ("rhat", lambda: GOOD + 0.7 * LAST_CHAIN),
    "tiny shifted chain": ("rhat", lambda: 1e-15 * (GOOD + 0.7 * LAST_CHAIN)),
    "wide chain": ("rhat", lambda: GOOD * 3**LAST_CHAIN),
    "halves differ": ("rhat", lambda: GOOD[:1] + (np.arange(1000) > 500)),
    "stuck chain": ("stuck", lambda: changed(GOOD, 1, 0.0)),
    "stuck among many": ("stuck", lambda: changed(autoregressive(0.3, (1024, 100)), (5, slice(40, None)), 0.1)),
    "stuck binary chain": ("stuck", lambda: changed(GOOD > 1.5, 0, False)),
    "all stuck apart": ("stuck", lambda: np.arange(4.0)[:, None] * np.ones(500)),
    "all stuck together": ("stuck", lambda: np.full((4, 500), 0.1)),
    "one of many elsewhere": (
        "isolated",
        lambda: autoregressive(0.3, (1024, 100)) + 20 * (np.arange(1024) == 9)[:, None],
    ),
    "improper": ("drift", lambda: autoregressive(0, (8, 2000)).cumsum(axis=1)),
    "trend": ("drift", lambda: GOOD + np.linspace(0, 1, 1000)),
    "trend in one chain": ("drift", lambda: GOOD[:1] + np.linspace(0, 6, 1000)),
    "shared transient": ("drift", lambda: random_walk(1, (512, 400), start=12)),
    "same seed": ("identical_chains", lambda: GOOD[[0, 1, 2, 1]]),
}


@pytest.mark.parametrize("case", SOUND)
def test_sound_runs_pass(case):
    assert judged(SOUND[case]()).problems == []


@pytest.mark.parametrize("case", UNSOUND)
def test_unsound_runs_fail(case):
    code, make = UNSOUND[case]
    summary = judged(make())
    assert code in codes(summary.problems)
    assert summary.to_json()["converged"] is False


def test_chance_excuses_misses_but_not_the_bad_variables_among_them():
    x = autoregressive(0.5, (4, 600, 600))
    x[0, :, 7] += 0.8
    x[:, :, 8] = autoregressive(0.9, (4, 600), seed=5)
    summary = judged(x)
    assert sum(row["rhat"] > 1.01 for row in summary.variables.values()) > 10
    assert {problem.variable for problem in summary.problems} == {"x[7]", "x[8]"}
    assert "chance" in codes(summary.warnings)


def test_limits_hold_to_the_letter_when_stricter_or_when_the_run_is_small():
    x = autoregressive(0.5, (4, 600, 60))
    rhats = {name: row["rhat"] for name, row in judged(x).variables.items()}
    strict = judged(x, limits={"max_rhat": 1.005})
    assert {p.variable for p in strict.problems} == {name for name, rhat in rhats.items() if rhat > 1.005}
    worst = max(rhats, key=rhats.get)
    assert rhats[worst] > 1.01
    assert codes(judged(x, limits={"patterns": [worst]}).problems) == {"rhat"}


def test_looser_limits_pass_a_mild_trend():
    assert judged(GOOD + np.linspace(0, 0.6, 1000), limits={"max_rhat": 1.1, "min_ess": 20}).converged


@pytest.mark.parametrize("limits", [{"prob": 95}, {"prob": np.nan}, {"max_rhat": 0.9}, {"min_ess": np.nan}])
def test_senseless_limits_are_refused(limits):
    with pytest.raises(InputError):
        judged(GOOD, limits=limits)


def test_a_constant_passes_unless_it_was_meant_to_move():
    variables = {"x": GOOD, "c": np.stack([np.full_like(GOOD, 0.3), GOOD[::-1]], axis=2)}
    unknown = judged(variables)
    assert unknown.converged and codes(unknown.warnings) == {"constant"}
    row = unknown.to_json()["variables"]["c[0]"]
    assert (row["mean"], row["sd"], row["rhat"], row["ess_bulk"]) == (0.3, 0, None, None)
    assert [(p.code, p.variable) for p in judged(variables, meta={"parameters": ["c"]}).problems] == [("stuck", "c[0]")]
    assert judged(variables, meta={"parameters": ["c"], "constant": {"c": [0]}}).converged
    assert judged({"x": GOOD, "z": np.zeros(GOOD.shape, int)}, meta={"parameters": ["z"]}).converged


def test_advice_names_the_blocks_to_merge_and_enough_draws():
    def run(draws):
        slow = autoregressive(0.97, (4, draws))
        blocks = [{"update": name, "kind": "gibbs", "acceptance": 1.0} for name in ("a", "ab")]
        return judged({"a": slow, "ab": 0.2 * autoregressive(0, (4, draws), seed=2) - slow}, blocks=blocks)

    message = next(p.message for p in run(2000).problems if (p.code, p.variable) == ("ess", "a"))
    assert "merge the blocks 'a' and 'ab'" in message
    needed = int(message.split("about ")[1].split()[0].replace(",", ""))
    assert needed < 30_000 and run(needed).converged


def test_odd_acceptance_fails_only_a_run_that_suffers_from_it():
    blocks = [{"update": "x", "kind": "random_walk", "acceptance": 0.98, "acceptance_range": [0.1, 0.6]}]
    sound = judged(GOOD, blocks=blocks)
    assert sound.converged and codes(sound.warnings) == {"acceptance"}
    assert "acceptance" in codes(judged(random_walk(0.05, (4, 1000)), blocks=blocks).problems)


@pytest.mark.parametrize(
    ("proposal", "passes"),
    [(stats.norm(0, 0.3), False), (stats.t(4), True), (stats.norm(0, 300), True), (stats.norm(), True)],
)
def test_an_independence_proposal_needs_heavy_enough_tails(proposal, passes):
    candidates = proposal.rvs(GOOD.shape, random_state=1)
    log_weights = changed(stats.norm.logpdf(candidates) - proposal.logpdf(candidates), (0, 0), -np.inf)
    assert codes(judged(GOOD, stats={"proposal_log_weight": log_weights}).problems) == (
        set() if passes else {"pareto_k"}
    )


def test_divergences_warn_when_very_rare_and_else_fail():
    one = judged(GOOD, stats={"divergent": changed(np.zeros(GOOD.shape, int), (0, 0), 1)})
    assert one.converged and codes(one.warnings) == {"divergences"}
    assert codes(judged(GOOD, stats={"divergent": GOOD > 2}).problems) == {"divergences"}


def test_the_samplers_own_records_are_passed_on():
    blocks = [{"update": "x", "kind": "custom", "acceptance": 0.4, "nan_proposals": 3}]
    meta = {"interrupted": True, "timed_out": True, "swap_rates": [0.4, 0.001]}
    summary = judged(GOOD, blocks=blocks, meta=meta, stats={"logp": GOOD + 9 * LAST_CHAIN})
    assert codes(summary.warnings) == {"nan_proposals", "interrupted", "timed_out", "swaps", "logp"}
    assert summary.to_json()["blocks"] == blocks
    assert codes(judged(GOOD, stats={"logp": changed(GOOD, (0, 0), -np.inf)}).problems) == {"nonfinite"}


@pytest.mark.parametrize(("chains", "start"), [(8, -60), (1, -200), (4, 40)])
def test_a_short_transient_fails_until_it_is_dropped(chains, start):
    x = random_walk(2.5, (chains, 20_000 // chains * 2), start=start)
    assert x.std() > 1.05
    problem = next(problem for problem in judged(x).problems if problem.code == "transient")
    rest = x[:, int(problem.message.split("--burn-in ")[1].rstrip("`.")) :]
    assert judged(rest).converged and rest.std() == pytest.approx(1, abs=0.03)


def test_a_first_draw_in_a_heavy_tail_is_no_transient():
    assert judged(np.random.default_rng(1).standard_cauchy((8, 250, 1500))).problems == []


@pytest.mark.parametrize(
    ("distribution", "lacks"),
    [
        (stats.cauchy(), "mean and sd"),
        (stats.invgamma(0.8), "mean and sd"),
        (stats.t(1.7), "the sd"),
        (stats.t(4), None),
        (stats.lognorm(1), None),
        (stats.gamma(0.3), None),
        (stats.gamma(0.001), None),
        (stats.beta(0.01, 0.01), None),
        (stats.nbinom(0.3, 0.05), None),
    ],
)
def test_moments_that_do_not_exist_get_a_warning(distribution, lacks):
    summary = judged(np.maximum(distribution.rvs((8, 2000), random_state=1), -np.inf if lacks else 1e-308))
    messages = [warning.message for warning in summary.warnings if warning.code == "heavy_tail"]
    assert summary.converged and [lacks in message for message in messages] == [True] * bool(lacks)


@pytest.mark.parametrize(("prior", "blamed"), [("flat()", True), ("normal(0, 5)", False)])
def test_drift_is_put_down_to_a_flat_prior_only_if_there_is_one(prior, blamed):
    summary = judged(UNSOUND["improper"][1](), meta={"spec": {"target": [f"x ~ {prior}"]}})
    assert summary.problems and any("improper" in problem.message for problem in summary.problems) == blamed
