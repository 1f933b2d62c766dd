"""The special functions, in one place. `mhcli.jit.special.numpy_forms` has their twins for arrays."""

from mhcli.jit.special.gamma import digamma, lbeta, lbeta_slope, lgamma, log_poisson, log_poisson_slope
from mhcli.jit.special.gaussian import erf, log_ndtr, mills, ndtr, ndtri_exp
from mhcli.jit.special.incomplete import beta_tail_slope, gamma_tail_slope, log_betainc, log_gammainc, log_gammaincc

__all__ = [
    "beta_tail_slope",
    "digamma",
    "erf",
    "gamma_tail_slope",
    "lbeta",
    "lbeta_slope",
    "lgamma",
    "log_betainc",
    "log_gammainc",
    "log_gammaincc",
    "log_ndtr",
    "log_poisson",
    "log_poisson_slope",
    "mills",
    "ndtr",
    "ndtri_exp",
]
