"""Distributions, written as expressions: the density, its gradient and the random draws all compile from these."""

from mhcli.distributions import discrete, enumerated, multivariate, positive, real  # noqa: F401
from mhcli.distributions.base import DISTRIBUTIONS, Distribution

__all__ = ["DISTRIBUTIONS", "Distribution"]
