"""Compiled Metropolis-Hastings sampling from a YAML spec."""

from typing import TYPE_CHECKING, Any

from mhcli.errors import InputError, MhcliError, RunError
from mhcli.version import VERSION as __version__

if TYPE_CHECKING:
    from mhcli.api import compare, derive, diagnose, load, plot, predict, report, run
    from mhcli.diagnostics.summary import Summary
    from mhcli.draws import Draws

__all__ = [
    "Draws",
    "InputError",
    "MhcliError",
    "RunError",
    "Summary",
    "__version__",
    "compare",
    "derive",
    "diagnose",
    "load",
    "plot",
    "predict",
    "report",
    "run",
]


def __getattr__(name: str) -> Any:
    # The command line imports this package, and must not wait for NumPy.
    if name not in __all__:
        raise AttributeError(f"module 'mhcli' has no attribute '{name}'")
    from mhcli import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return __all__
