"""What is translated by other variables than the model's own, sampled by mhcli and by JAGS."""

import numpy as np
import pytest

from benchmarks.quality import largest_gap
from tests.bugs.bench import Case, needs_jags

NA = np.nan
# The text, the data, the starts, and the variables to compare. The parts of one model are independent.
MODELS = {
    "censoring": (
        """
        shape ~ dgamma(3, 2); rate ~ dgamma(2, 2)
        for (i in 1:5) { t[i] ~ dweib(shape, rate) }
        for (j in 1:5) { late[j] ~ dinterval(t[j], last[j]) }
        m ~ dnorm(0, 1)
        for (i in 1:4) { s[i] ~ dnorm(m, 1); bin[i] ~ dinterval(s[i], cuts) }
        b ~ dnorm(0, 1)
        for (i in 1:4) { u[i] ~ dlogis(b * i, 1); sign[i] ~ dinterval(u[i], 0) }
        tau ~ dgamma(3, 1)
        for (i in 1:3) { w[i] ~ dnorm(0, tau); rounded[i] ~ dround(w[i], 0) }
        l ~ dgamma(3, 1); n ~ dpois(l); many ~ dinterval(n, 2); class ~ dinterval(l, cuts)
        """,
        {"t": [0.5, NA, 1.2, NA, 0.3], "last": [9, 1, 9, 2, 9], "late": [0, 1, 0, 1, 0], "cuts": [-1, 0.5, 2]}
        | {"s": [NA, NA, NA, 0.7], "bin": [0, 1, 3, 2], "sign": [1, 0, 1, 1], "rounded": [0, 1, -2], "many": 1},
        {"t": [NA, 2, NA, 3, NA], "s": [-2, 0, 3, NA], "u": [1, -1, 1, 1], "w": [0, 1, -2], "n": 4},
        "shape rate t m s b u tau w l n class",
    ),
    "sums": (
        """
        p ~ dbeta(2, 2)
        for (i in 1:2) { a[i] ~ dbin(p, 8); b[i] ~ dpois(2); y[i] ~ dsum(a[i], b[i]) }
        m ~ dnorm(0, 1)
        for (i in 1:2) { for (k in 1:3) { x[i, k] ~ dnorm(m * k, k) }
                         total[i] ~ sum(x[i, ]) }
        g[1:3] ~ dmulti(c(1, 2, 3), 4); h[1:3] ~ dmulti(c(3, 1, 1), 5); both[1:3] ~ dsum(g[], h[])
        """,
        {"y": [5, 9], "total": [2.5, 4], "both": [3, 2, 4]},
        {"a": [3, 5], "b": [2, 4], "x": [[0.5, 1, 1], [1, 1, 2]], "g": [1, 1, 2], "h": [2, 1, 2]},
        "p a b m x g h",
    ),
    "mixtures and constraints": (
        """
        m ~ dnorm(1, 1); d ~ dgamma(3, 1)
        for (i in 1:2) { y[i] ~ dnt(m, 2, 5); z[i] ~ dnchisqr(3, d) }
        cut ~ dnchisq(2, 1.5) T(1, 4)
        W[1:2, 1:2] ~ dscaled.wishart(c(1, 3), 3); V <- inverse(W); r <- V[1, 2] / sqrt(V[1, 1] * V[2, 2])
        logs <- log(c(V[1, 1], V[2, 2]))
        chosen ~ dsample(c(2, 2, 2, 2), 3)
        walk ~ drw1(2, 1:4)
        h ~ dhyper(5, 6, 8, 0.5)
        """,
        {"y": [2.5, NA], "z": [9, NA]},
        {},
        "m d y z cut r logs chosen walk h",
    ),
}


@needs_jags
@pytest.mark.parametrize("name", MODELS)
def test_the_posterior_is_that_of_jags(tmp_path, name):
    text, data, inits, monitors = MODELS[name]
    case = Case(tmp_path, text, data, inits)
    theirs, ours = case.jags(monitors.split(), draws=10_000), case.draws()
    gaps = {name: largest_gap(ours[name], values) for name, values in theirs.items()}
    assert len(gaps) >= len(monitors.split()) and max(gaps.values()) < 4.5, gaps
