"""Distributions, written as expressions: the density, its gradient and the random draws all compile from these."""

from mhcli.distributions import circular, discrete, enumerated, multivariate, ordinal, positive, real, zero_sum  # noqa: F401
from mhcli.distributions.base import DISTRIBUTIONS, Distribution

__all__ = ["DISTRIBUTIONS", "Distribution"]
