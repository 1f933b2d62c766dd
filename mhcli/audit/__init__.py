"""Checks of a finished run that need its model: what no statistic of the draws can see."""

from typing import Any

import numpy as np

from mhcli.audit import conditionals, discrete, improper, links, modes, plateaus, rounding, slips, solves, tilt
from mhcli.audit.run import FinishedRun

# Causes come before their effects.
_CHECKS = (slips, solves, improper, rounding, conditionals, tilt, links, discrete, modes, plateaus)


def audit(run: FinishedRun) -> list[dict[str, Any]]:
    """The findings, as a file of draws records them, so that `diagnose` gives the same verdict without the model."""
    with np.errstate(all="ignore"):
        return [vars(each) for check in _CHECKS for each in check.findings(run)]
