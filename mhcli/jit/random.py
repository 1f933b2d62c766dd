"""Random variates. Each lane has its own generator, which advances only while the lane is active.

Invalid arguments give NaN.
"""

import math
from collections.abc import Callable
from itertools import permutations

import numpy as np

from mhcli.arrays import Array
from mhcli.jit.code import Code
from mhcli.jit.maths import SMALLEST_NORMAL, exp, expm1, log, log1p, log_ordinary, sin_pi
from mhcli.jit.memory import Vector
from mhcli.jit.special.gamma import log_beta_kernel, log_gamma_kernel
from mhcli.jit.values import Operand, Value, floor, fma, maximum, minimum, sqrt, unify, where

# Hörmann's hats for counts hold from this mean on.
_LARGE_MEAN = 10.0
_POOL = 4


def _rotated(word: Value, places: int) -> Value:
    return (word << places) | (word >> (64 - places))


def bits(code: Code, stream: int = 0) -> Value:
    """64 bits from xoshiro256++ (Blackman and Vigna, 2021)."""
    state = code.streams.part(4 * stream)
    a, b, c, d = (state[i] for i in range(4))
    ac, bd = a ^ c, b ^ d
    state[0], state[1], state[2], state[3] = a ^ bd, b ^ ac, ac ^ (b << 17), _rotated(bd, 45)
    return _rotated(a + d, 23) + a


def _midpoint(word: Value, start: float) -> Value:
    """The middle of one of 2**52 equal parts of (start, start + 1), chosen by the word's high bits."""
    one_to_two = ((word >> 12) | (1023 << 52)).bits_as("real")
    return one_to_two - 1.0 + (start + 2.0**-53) if start else one_to_two - (1 - 2.0**-53)


def uniform(code: Code, stream: int = 0) -> Value:
    """Never 0 or 1."""
    return _midpoint(bits(code, stream), 0.0)


def below(code: Code, count: Operand) -> Value:
    """An integer from 0 to count - 1."""
    return minimum((uniform(code) * count).to("int"), count - 1)


def fill_permutation(vector: Vector, size: Operand | None = None) -> Vector:
    """The numbers below its size, in a random order (Fisher and Yates's shuffle, as Durstenfeld has it)."""
    code = vector.code
    vector[0] = 0
    for i in code.loop(1, vector.size if size is None else size):
        other = below(code, i + 1)
        vector[i] = vector[other]
        vector[other] = i
    return vector


def exponential(code: Code) -> Value:
    return -log_ordinary(uniform(code))


def _normal_pair(code: Code) -> list[Value]:
    """Box and Muller (1958), with an angle in the right half-plane and a spare bit to reflect it."""
    radius = sqrt(2.0 * exponential(code))
    word = bits(code)
    angle = _midpoint(word, -0.5)
    cosine = (sin_pi(0.5 - abs(angle)).bits_as("int") ^ (word << 63)).bits_as("real")
    return [radius * sin_pi(angle), radius * cosine]


def _normal(code: Code) -> list[Value]:
    return _normal_pair(code)[:1]


def normal(code: Code) -> Value:
    return code.call(_normal, _normal)[0]


def fill_normal(vector: Vector) -> Vector:
    code = vector.code
    for i in code.each(vector.size // 2):
        vector[2 * i], vector[2 * i + 1] = code.call(_normal_pair, _normal_pair)
    if vector.size % 2:
        vector[vector.size - 1] = normal(code)
    return vector


def _draw(body: Callable[..., list[Value]], *operands: Operand) -> list[Value]:
    arguments = [value.widened() for value in unify(*operands, least="real")]
    return arguments[0].code.call(body, body, *arguments)


def student_t(df: Value) -> Value:
    return _draw(_student_t, df)[0]


def _student_t(code: Code, df: Value) -> list[Value]:
    """One coordinate of a bivariate t, whose radius has a closed form (Bailey, 1994)."""
    df = where(df > 0, minimum(df, 1e30), math.nan)
    # The root of expm1(2h) is taken in two factors, so that it overflows only when the variate does.
    h = exponential(code) / df
    return [exp(h) * sqrt(-df * expm1(-2.0 * h)) * sin_pi(_midpoint(bits(code), -0.5))]


def gamma(shape: Value) -> Value:
    """Unit rate. A variate too small for a normal double becomes the smallest one."""
    variate, log_factor = _draw(_gamma_factors, shape)
    return maximum(SMALLEST_NORMAL, variate * exp(log_factor))


def log_gamma_variate(shape: Value) -> Value:
    variate, log_factor = _draw(_gamma_factors, shape)
    return log(variate) + log_factor


def _gamma_factors(code: Code, shape: Value) -> list[Value]:
    """Marsaglia and Tsang (2000). A shape below 1 is raised by 1, and the log of a factor makes up for that."""
    valid, small = (shape > 0) & (shape < math.inf), shape < 1
    d = where(small, shape + 1.0, shape) - 1 / 3
    spread = (1 / 3) / sqrt(d)
    variate, pending = code.variable(math.nan), code.variable(valid)
    with code.while_(lambda: pending.value):
        z = normal(code)
        w = z * spread
        # Their z²/2 + d (1 - v + log v) at v = (1 + w)³, less the terms that cancel. It is NaN for w < -1.
        log_ratio = fma(d, fma(-w * w, w, 3.0 * (log1p(w) - w)), z * z * (1 / 6))
        root = w + 1.0
        variate.value = d * root * root * root
        pending.value = ~(log_ratio > -exponential(code))
    log_factor = code.variable(0.0)
    with code.when(valid & small):
        log_factor.value = -exponential(code) / shape
    return [variate.value, log_factor.value]


def von_mises(kappa: Value) -> Value:
    """About 0."""
    return _draw(_von_mises, kappa)[0]


def _von_mises(code: Code, kappa: Value) -> list[Value]:
    """By rejection from a normal hat, as sin(x / 2) >= x / π; or from a flat one, where that is lower."""
    is_flat = kappa < 0.4
    variate, pending = code.variable(math.nan), code.variable((kappa >= 0) & (kappa < math.inf))
    with code.while_(lambda: pending.value):
        z = normal(code)
        turns = where(is_flat, uniform(code) - 0.5, 0.25 * z / sqrt(kappa))
        sine = sin_pi(turns)
        log_ratio = fma(-2.0 * kappa * sine, sine, where(is_flat, 0.0, 0.5 * z * z))
        variate.value, pending.value = 2 * math.pi * turns, ~((abs(turns) < 0.5) & (log_ratio > -exponential(code)))
    return [variate.value]


def poisson(rate: Value) -> Value:
    return _draw(_poisson, rate)[0]


def _poisson(code: Code, rate: Value) -> list[Value]:
    count = code.variable(math.nan)
    with code.when((rate >= 0) & (rate < _LARGE_MEAN)):
        count.value = _search(exp(-rate), lambda k: rate / k)
    with code.when((rate >= _LARGE_MEAN) & (rate < math.inf)):
        b = fma(sqrt(rate), 2.53, 0.931)
        log_scale = log_ordinary(rate * (1.1239 + 1.1328 / (b - 3.4)))
        count.value = _transformed_rejection(
            a=fma(b, 0.02483, -0.059),
            b=b,
            centre=rate + 0.43,
            squeeze=0.9277 - 3.6224 / (b - 2.0),
            largest=math.inf,
            log_mass=lambda k: log_gamma_kernel(k + 1.0, rate) - log_scale,
        )
    return [count.value]


def binomial(n: Operand, p: Operand) -> Value:
    return _draw(_binomial, n, p)[0]


def _binomial(code: Code, n: Value, probability: Value) -> list[Value]:
    p = minimum(1.0 - probability, probability)
    valid, mean = (p >= 0) & (n >= 0) & (n < math.inf) & floor(n).eq(n), n * p
    count = code.variable(math.nan)
    with code.when(valid & (mean < _LARGE_MEAN)):
        odds = p / (1.0 - p)
        count.value = _search(exp(n * log1p(-p)), lambda k: odds * (n - k + 1.0) / k)
    with code.when(valid & (mean >= _LARGE_MEAN)):

        def log_weight(k: Value) -> Value:
            return log_beta_kernel(k + 1.0, n - k + 1.0, p)

        sd = sqrt(mean * (1.0 - p))
        b = fma(sd, 2.53, 1.15)
        log_scale = log_weight(floor(mean + p)) + log_ordinary(sd * (2.83 + 5.1 / b))
        count.value = _transformed_rejection(
            a=fma(b, 0.0248, fma(p, 0.01, -0.0873)),
            b=b,
            centre=mean + 0.5,
            squeeze=0.92 - 4.2 / b,
            largest=n,
            log_mass=lambda k: log_weight(k) - log_scale,
        )
    return [where(probability > 0.5, n - count.value, count.value)]


def _search(first: Value, ratio: Callable[[Value], Value]) -> Value:
    """Invert the distribution of a count, from P(0) and P(k) / P(k - 1)."""
    code = first.code
    count, left = code.variable(0.0), code.variable(uniform(code) - first)
    following = code.variable(first * ratio(code.real(1.0)))
    # Rounding can leave the masses short of 1, so the search also ends when they run out.
    with code.while_(lambda: (left.value > 0) & (following.value > 1e-20)):
        count.value += 1.0
        left.value -= following.value
        following.value *= ratio(count.value + 1.0)
    return count.value


def _transformed_rejection(
    *, a: Value, b: Value, centre: Value, squeeze: Value, largest: Operand, log_mass: Callable[[Value], Value]
) -> Value:
    """The loop of Hörmann's PTRS and BTRS (both 1993), whose constants the callers use."""
    code = a.code
    count, pending = code.variable(0.0), code.variable(True)
    with code.while_(lambda: pending.value):
        u, v = _midpoint(bits(code), -0.5), uniform(code)
        margin = 0.5 - abs(u)
        count.value = k = floor(fma(2.0 * a / margin + b, u, centre))
        pending.value = (margin < 0.07) | (v > squeeze)
        with code.when(pending.value & (k >= 0) & (k <= largest)):
            pending.value = ~(log_ordinary(v / (a / (margin * margin) + b)) <= log_mass(k))
    return count.value


def _hasher(multiplier: int, step: int) -> Callable[[Array], Array]:
    """A hash of 32-bit words that changes with each use."""

    def hashed(words: Array) -> Array:
        nonlocal multiplier
        words = words ^ multiplier
        multiplier = multiplier * step % 2**32
        return _folded(words * multiplier)

    return hashed


def _folded(words: Array) -> Array:
    return np.asarray(words ^ (words >> 16))


def _mixed(kept: Array, added: Array) -> Array:
    return _folded(kept * 0xCA01F9DD - added * 0x4973F715)


def seed_words(seed: int, chains: int) -> Array:
    """The first state of each chain's generator, by NumPy's hash (after Melissa O'Neill's seed_seq_fe), all at once.

    Row c equals `SeedSequence(seed, spawn_key=(c,)).generate_state(4, uint64)`.
    """
    if seed < 0:
        raise ValueError("a seed cannot be negative")
    shifts = range(0, max(seed.bit_length(), 32 * _POOL), 32)
    entropy: list[Array] = [np.array([(seed >> shift) % 2**32], np.uint32) for shift in shifts]
    entropy.append(np.arange(chains, dtype=np.uint32))
    hashed = _hasher(0x43B0D7E5, 0x931E8875)
    pool = [hashed(words) for words in entropy[:_POOL]]
    for source, target in permutations(range(_POOL), 2):
        pool[target] = _mixed(pool[target], hashed(pool[source]))
    for words in entropy[_POOL:]:
        pool = [_mixed(kept, hashed(words)) for kept in pool]
    hashed = _hasher(0x8B51F9DD, 0x58F38DED)
    halves = np.stack([hashed(words) for words in pool * 2], axis=1)
    return halves.astype("<u4", copy=False).view("<u8").astype(np.uint64, copy=False)
