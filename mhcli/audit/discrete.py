"""Values of discrete parameters that the chains never took. Each must be impossible, or shown to be negligible."""

from collections.abc import Iterator

from mhcli.audit.run import FinishedRun, Remark


def findings(run: FinishedRun) -> Iterator[Remark]:
    model = run.sampler.model
    if model.is_discrete(model.parameters).any():
        from mhcli.audit.locks import locks

        yield from locks(run)
