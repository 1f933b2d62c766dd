"""Checks of a finished run that need its model: what no statistic of the draws can see."""

from typing import Any

import numpy as np

from mhcli.audit import conditionals, discrete, rounding, slips, tails
from mhcli.audit.run import FinishedRun


def audit(run: FinishedRun) -> list[dict[str, Any]]:
    """The findings, as a file of draws records them, so that `diagnose` gives the same verdict without the model."""
    with np.errstate(all="ignore"):
        return [
            vars(each) for check in (slips, rounding, conditionals, tails, discrete) for each in check.findings(run)
        ]
