"""Checks of what lies beyond the draws: mass without end, a part that a tilt hides, an argument out of its range."""

from collections.abc import Iterator

from mhcli.audit import improper, links, tilt
from mhcli.audit.run import FinishedRun, Remark


def findings(run: FinishedRun) -> Iterator[Remark]:
    for check in (improper, tilt, links):
        yield from check.findings(run)
