"""A run whose response is all but surely misspelt has converged to a posterior that leaves that data out."""

from collections.abc import Iterator

from mhcli.audit.run import FinishedRun, Remark
from mhcli.model.slips.responses import unmet_responses
from mhcli.model.slips.target import Target


def findings(run: FinishedRun) -> Iterator[Remark]:
    for each in unmet_responses(Target(run.sampler.model.names)):
        if each.is_sure:
            message = (
                f"{each.statement.place}: the draws are not conditioned on '{each.meant[0]}', because the left of ~ "
                f"spells it '{each.name}'. Correct that or, to simulate it on purpose, call it '{each.name}_sim'."
            )
            yield Remark("misspelt", None, message)
