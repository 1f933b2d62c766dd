"""A Gibbs step that does not draw from the target's conditional."""

from collections.abc import Iterator

from mhcli.audit.run import FinishedRun, Remark
from mhcli.sampling.gibbs_check import inexact_conditional


def findings(run: FinishedRun) -> Iterator[Remark]:
    progress = run.state.progress
    if any(each.scheme == progress.scheme and each.trouble != "inexact" for each in progress.standings):
        # Its trial has tested it.
        return
    if (slot := inexact_conditional(run.sampler.program, run.engine, run.state)) is not None:
        message = (
            f"The conditional from which gibbs drew {run.sampler.model.element_at(slot)} does not agree with the "
            "joint density. Give it a block of its own with slice, or centre and rescale the data."
        )
        yield Remark("conditional", None, message)
