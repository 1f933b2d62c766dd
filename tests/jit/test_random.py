import functools

import numpy as np
import pytest
from scipy import special

from mhcli.jit import random
from tests.jit.harness import IR, TARGETS, assert_same_bits

INF, NAN = np.inf, np.nan
DRAWS, CHAINS = 25_000, 16
SAMPLERS = {
    "uniform": lambda a, b: random.uniform(a.code),
    "exponential": lambda a, b: random.exponential(a.code),
    "normal": lambda a, b: random.normal(a.code),
    "student_t": lambda a, b: random.student_t(a),
    "gamma": lambda a, b: random.gamma(a),
    "log_gamma": lambda a, b: random.log_gamma_variate(a),
    "poisson": lambda a, b: random.poisson(a),
    "binomial": random.binomial,
}


@functools.cache
def sampler(name):
    def write(code):
        a, b = code.state[0], code.state[1]
        for i in code.loop(DRAWS):
            code.state[i] = SAMPLERS[name](a, b)

    return IR(write)


def draw(name, a=0.0, b=0.0):
    rows = np.zeros((DRAWS, CHAINS))
    rows[0], rows[1] = a, b
    return sampler(name)(rows)


def fits(draws, cdf):
    """A chi-square test on cells cut at the draws' own quantiles, with narrow ones in both tails."""
    draws = np.sort(draws, axis=None)
    shares = np.r_[1e-4, 1e-3, 0.005, np.linspace(0.02, 0.98, 49), 0.995, 0.999, 0.9999]
    cuts = np.unique(draws[(shares * draws.size).astype(int)])
    cuts = cuts[cuts < draws[-1]]
    observed = np.diff(np.r_[0, np.searchsorted(draws, cuts, "right"), draws.size])
    expected = draws.size * np.diff(np.r_[0, cdf(cuts), 1])
    return special.chdtrc(cuts.size, np.sum((observed - expected) ** 2 / expected)) > 1e-4


def xoshiro(state):
    def rotated(x, k):
        return (x << k | x >> (64 - k)) % 2**64

    s = [int(word) for word in state]
    while True:
        yield (rotated((s[0] + s[3]) % 2**64, 23) + s[0]) % 2**64
        t = (s[1] << 17) % 2**64
        s[2] ^= s[0]
        s[3] ^= s[1]
        s[1] ^= s[2]
        s[0] ^= s[3]
        s[2] ^= t
        s[3] = rotated(s[3], 45)


@pytest.mark.parametrize("seed", [0, 1, 2**32, 2**64 + 5, 2**128 - 1, 2**128, 7**100])
@pytest.mark.filterwarnings("error")
def test_seeds_are_those_of_numpy(seed):
    words = random.seed_words(seed, 70_000)
    assert (words.shape, words.dtype) == ((70_000, 4), np.uint64)
    for chain in (0, 1, 2, 69_999):
        expected = np.random.SeedSequence(seed, spawn_key=(chain,)).generate_state(4, np.uint64)
        np.testing.assert_array_equal(words[chain], expected)


def test_a_negative_seed_is_refused():
    with pytest.raises(ValueError, match="negative"):
        random.seed_words(-1, 4)


@pytest.mark.parametrize("stream", [0, 1])
def test_the_bits_are_xoshiro(stream):
    def write(code):
        for i in code.loop(20):
            code.state[i] = random.bits(code, stream).bits_as("real")

    start = np.hstack([random.seed_words(1, 8), random.seed_words(2, 8)])
    streams = start.copy()
    actual = IR(write)(np.zeros((20, 8)), streams).view(np.uint64)
    for chain, words in enumerate(start):
        expected = xoshiro(words[4 * stream : 4 * stream + 4])
        assert actual[:, chain].tolist() == [next(expected) for _ in range(20)]
    assert (streams != start).all(axis=0).tolist() == [word // 4 == stream for word in range(8)]


def test_the_extreme_words_give_uniforms_inside_the_interval():
    def write(code):
        code.state[0] = random.uniform(code)

    streams = np.array([[0, 1, 1, 0], [0, 1, 1, 2**64 - 1]], np.uint64)
    assert IR(write)(np.zeros((1, 2)), streams).tolist() == [[2.0**-53, 1 - 2.0**-53]]


def log_gamma_cdf(a):
    return lambda y: np.where(y < -40, np.exp(a * y - special.gammaln(a + 1)), special.gammainc(a, np.exp(y)))


def binomial_cdf(n, p):
    return lambda k: special.betaincc(k + 1, n - k, p)


LAWS = [
    ("uniform", (), lambda x: x),
    ("exponential", (), lambda x: -np.expm1(-x)),
    ("normal", (), special.ndtr),
    ("student_t", (INF,), special.ndtr),
    *[("student_t", (df,), functools.partial(special.stdtr, df)) for df in (0.1, 1, 4.5, 1e6)],
    *[("gamma", (a,), functools.partial(special.gammainc, a)) for a in (0.05, 0.999, 1, 2.5, 300)],
    ("gamma", (1e18,), lambda x: special.ndtr((x - 1e18) / 1e9)),
    *[("log_gamma", (a,), log_gamma_cdf(a)) for a in (1e-3, 0.5, 20)],
    *[("poisson", (rate,), lambda k, rate=rate: special.pdtr(k, rate)) for rate in (0.01, 3, 9.99, 10, 47.3, 1e5)],
    ("poisson", (1e15,), lambda k: special.ndtr((k - 1e15) / 1e15**0.5)),
    *[
        ("binomial", pair, binomial_cdf(*pair))
        for pair in [(1, 0.3), (19, 0.5), (20, 0.5), (12, 0.9), (101, 0.1), (500, 0.77), (1e12, 4e-12), (1e12, 3e-11)]
    ],
    ("binomial", (1e15, 0.5), lambda k: special.ndtr((k - 5e14) / 2.5e14**0.5)),
]


@pytest.mark.parametrize(("name", "arguments", "cdf"), LAWS, ids=[f"{name}{arguments}" for name, arguments, _ in LAWS])
def test_draws_follow_their_law(name, arguments, cdf):
    draws = draw(name, *arguments)
    assert fits(draws, cdf)
    if name in ("poisson", "binomial"):
        assert (draws == np.floor(draws)).all()


def test_the_fit_notices_an_error_of_two_per_cent():
    assert not fits(draw("normal") * 1.02, special.ndtr)
    assert not fits(draw("poisson", 10.2), lambda k: special.pdtr(k, 10))


@pytest.mark.parametrize("size", [1, 4, 21])
def test_a_filled_vector_is_independent_normals(size):
    def write(code):
        for i in code.loop(5000):
            random.fill_normal(code.state.part(i * size, size))

    draws = IR(write)(np.zeros((5000 * size, 8))).reshape(5000, size, 8)
    assert all(fits(draws[:, i], special.ndtr) for i in {0, size // 2, size - 1})
    assert fits(draws.sum(axis=1) / size**0.5, special.ndtr)
    assert fits((draws**2).sum(axis=1), functools.partial(special.chdtr, size))


@pytest.mark.parametrize(
    ("name", "a", "b", "expected"),
    [
        *[(name, [0, -1, INF, NAN], 0, NAN) for name in ("gamma", "log_gamma")],
        ("student_t", [0, -1, -INF, NAN], 0, NAN),
        ("poisson", [0, -1, INF, NAN], 0, [0, NAN, NAN, NAN]),
        ("binomial", [-1, 2.5, INF, NAN], 0.5, NAN),
        ("binomial", 30, [-0.1, 1.1, INF, NAN], NAN),
        ("binomial", [0, 30, 30, 0], [0.5, 0, 1, 1], [0, 0, 30, 0]),
        ("poisson", [1e40, 1e300, 1.7e308, 5e-324], 0, [1e40, 1e300, 1.7e308, 0]),
        ("gamma", [1e-300, 5e-324, 1e300, 1e40], 0, [2.0**-1022, 2.0**-1022, 1e300, 1e40]),
    ],
)
def test_invalid_and_extreme_arguments(name, a, b, expected):
    a, b, expected = (np.resize(np.array(part, float), CHAINS) for part in (a, b, expected))
    np.testing.assert_array_equal(draw(name, a, b), np.broadcast_to(expected, (DRAWS, CHAINS)))


@functools.cache
def masked_draws(lanes, processor):
    """Every sampler in turn, with other arguments in each chain, and every third chain masked."""

    def write(code):
        a, b = code.state[0], code.state[1]
        with code.masked(code.state[2] > 0):
            for i in code.loop(20):
                for j, sample in enumerate(SAMPLERS.values()):
                    code.state[i * 10 + j] = sample(a * (b if j < 6 else 1.0), b)
                random.fill_normal(code.state.part(i * 10 + 8, 2))

    rows, streams = np.zeros((200, 48)), random.seed_words(3, 48)
    rows[:3] = np.arange(1, 49) * 2, np.linspace(0.02, 0.9, 48), np.arange(48) % 3
    return rows, IR(write, lanes, processor)(rows, streams), streams


def test_masked_lanes_neither_advance_nor_change():
    before, after, streams = masked_draws(8, None)
    active = before[2] > 0
    np.testing.assert_array_equal((streams != random.seed_words(3, 48)).any(axis=1), active)
    np.testing.assert_array_equal((after != before).any(axis=0), active)


@pytest.mark.parametrize(("lanes", "processor"), TARGETS)
def test_the_draws_are_the_same_on_every_target(lanes, processor):
    _, draws, streams = masked_draws(lanes, processor)
    _, expected_draws, expected_streams = masked_draws(8, None)
    assert_same_bits(draws, expected_draws)
    np.testing.assert_array_equal(streams, expected_streams)
