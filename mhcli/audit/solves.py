"""Solves of differential equations that failed. Their states were rejected, which may have cut the posterior."""

from collections.abc import Iterator

from mhcli.audit.run import FinishedRun, Remark
from mhcli.text import counted

# If the chains stand where a solve takes this share of its steps, those just beyond were refused for want of steps.
_NEAR_THE_LIMIT = 0.5
_STATES = 2000


def findings(run: FinishedRun) -> Iterator[Remark]:
    for stage in run.sampler.model.solves:
        if not (count := int(run.state.values[:, 0, stage.failures].sum())):
            continue
        message = f"After the burn-in, {counted(count, 'solve')} of {stage.title} failed or ran out of steps"
        if (share := run.further_states(_STATES, stage.out[:, -1]).max()) > _NEAR_THE_LIMIT:
            advice = f"The draws take up to {share:.0%} of max_steps, so that limit cuts the posterior. Raise it"
            yield Remark("ode_failures", None, f"{message}. {advice}, or add stiff=True.")
        else:
            advice = "That does no harm if they were far from the data. Tighter priors or stiff=True may spare them."
            yield Remark("ode_failures", None, f"{message}, and those states were rejected. {advice}", fails=False)
