"""Densities at large shapes and counts, where the plain formula is a small difference of huge terms.

The plain formula is what sufficient statistics, hoisting and conjugacy read, so it stays wherever it is accurate.
"""

from collections.abc import Callable

from mhcli.distributions.base import all_of
from mhcli.graph.nodes import Node, apply, data, log, log_poisson, rarely

# A plain formula is off by about 1e-15 of the size in one row, and of the total in a sum that has become statistics.
LARGE, _LARGE_TOTAL = 1e7, 1e11


def is_large(*sizes: Node) -> Node:
    """Where all these are large. Data gives one answer for all its rows."""

    def one(size: Node) -> Node:
        if not size.is_data:
            return size > LARGE
        return data(bool((size.table > LARGE).any() or size.array.sum() > _LARGE_TOTAL))

    return all_of([one(size) for size in sizes])


def plain_unless(cancels: Node, plain: Callable[[Node], Node], accurate: Callable[[], Node]) -> Node:
    """One function in two forms. `plain` multiplies each of its terms by the truth value that it is given."""
    if cancels.equals(0):
        return plain(data(True))
    restated = apply("restated", plain(data(True)), accurate())
    return restated if cancels.equals(1) else plain(~cancels) + rarely(cancels, restated)


def log_gamma_by_log(shape: Node, x: Node, log_x: Node) -> Node:
    """The density of the log of a gamma variate with a rate of 1."""
    return log_poisson(shape, x - shape, log_x) + log(shape)


def log_poissons(counts: Node, total: Node, shares: Node, log_shares: Node) -> Node:
    """Each count's probability at its share of the total. Given that total, they make a multinomial."""
    # The shares sum to 1, so this adds nothing; but without it each one's own derivative would be off by the total.
    tangent = total * (shares - apply("constant", shares))
    return log_poisson(counts, total * shares - counts, log(total) + log_shares) + tangent


def log_binomial(successes: Node, failures: Node, excess: Node, log_p: Node, log_q: Node) -> Node:
    """The binomial probability, for any counts from 0 up. `excess` is that of the expected successes over these."""
    trials = successes + failures
    log_trials = log(trials)
    both = log_poisson(successes, excess, log_trials + log_p) + log_poisson(failures, -excess, log_trials + log_q)
    return both - log_poisson(trials, 0.0, log_trials)
