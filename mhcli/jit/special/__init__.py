"""The special functions, in one place. `mhcli.jit.special.numpy_forms` has their twins for arrays."""

from mhcli.jit.special.gamma import digamma, lbeta, lgamma
from mhcli.jit.special.gaussian import erf, log_ndtr, mills, ndtr, ndtri_exp
from mhcli.jit.special.incomplete import log_betainc, log_gammainc, log_gammaincc

__all__ = [
    "digamma",
    "erf",
    "lbeta",
    "lgamma",
    "log_betainc",
    "log_gammainc",
    "log_gammaincc",
    "log_ndtr",
    "mills",
    "ndtr",
    "ndtri_exp",
]
