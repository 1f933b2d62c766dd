"""The special functions, in one place. `mhcli.jit.special.numpy_forms` has their twins for arrays."""

from mhcli.jit.special.bessel import log_i0e, log_i0e_slope
from mhcli.jit.special.gamma import digamma, lbeta, lbeta_slope, lgamma, log_poisson, log_poisson_slope
from mhcli.jit.special.gaussian import erf, log_ndtr, mills, ndtr, ndtri_exp
from mhcli.jit.special.incomplete import beta_tail_slope, gamma_tail_slope, log_betainc, log_gammainc, log_gammaincc
from mhcli.jit.special.skew import log_skew_ndtr, skew_tail_slopes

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
    "log_i0e",
    "log_i0e_slope",
    "log_ndtr",
    "log_poisson",
    "log_poisson_slope",
    "log_skew_ndtr",
    "mills",
    "ndtr",
    "ndtri_exp",
    "skew_tail_slopes",
]
