from collections.abc import Iterator

from mhcli.audit.run import FinishedRun, Remark


def findings(run: FinishedRun) -> Iterator[Remark]:
    yield from ()
