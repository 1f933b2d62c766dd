from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Visit
from mhcli.blocks.context import Site
from mhcli.errors import RunError
from mhcli.kernels.rejection import Rejection, RejectionOptions

# Rounding may put the target this far above a c × h that touches it.
_SLACK = 1e-9


class AcceptReject(Rejection):
    """Exact, independent draws, where c × h is nowhere below the target."""

    kind = "accept_reject"

    def __init__(self, block: Block, options: RejectionOptions) -> None:
        hint = "Use pseudo_rejection, which needs no such bound."
        if block.context.tempered:
            raise block.refuse("accept_reject cannot be tempered: one c does not serve every temperature", hint=hint)
        super().__init__(block, options)
        message = "c × h was seen below the target, so accept_reject's draws would be wrong"
        self._exceeded = block.context.fault(RunError(message, block.place(), f"Raise c. {hint}"))

    def step(self, site: Site) -> None:
        visit = Visit(self.space, site, evaluate=False)
        trial = self.search(visit, self.log_c(site)[0])
        site.fail(trial.excess > _SLACK, self._exceeded)
        visit.settle(trial.found, trial.point, trial.density)
