"""The special functions, in one place. `mhcli.model.numeric` has their twins for arrays."""

from mhcli.jit.gamma import digamma, lbeta, lgamma
from mhcli.jit.gaussian import erf, log_ndtr, mills, ndtr, ndtri_exp
from mhcli.jit.incomplete import log_betainc, log_gammainc, log_gammaincc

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
