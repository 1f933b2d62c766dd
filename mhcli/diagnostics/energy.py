"""The energy diagnostic of Hamiltonian samplers: E-BFMI, after Betancourt (2016)."""

from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array
from mhcli.diagnostics.findings import Finding
from mhcli.draws import Draws
from mhcli.draws.pieces import load

_LEAST = 0.3
_FEWEST_DRAWS, _MOST_CHAINS, _MOST_VALUES = 50, 1024, 2**22


@dataclass(frozen=True)
class Energy:
    bfmi: list[float]
    """For each chain: the mean square change from one draw to the next, over the variance."""
    pooled: float
    limit: float


def energies(draws: Draws) -> Array | None:
    """Chains by consecutive draws. A run that an older version began has them only from where it was resumed."""
    if "energy" not in draws.stats:
        return None
    chains = min(draws.chains, _MOST_CHAINS)
    values = load(draws.stats["energy"][:chains, -(_MOST_VALUES // chains) :]).astype(np.float64)
    gaps = np.flatnonzero(~(np.abs(values) < 1e150).all(axis=0))
    values = values[:, gaps[-1] + 1 :] if len(gaps) else values
    return values if values.shape[1] >= _FEWEST_DRAWS and np.ptp(values, axis=1).all() else None


def measure_energy(draws: Draws) -> Energy | None:
    if (values := energies(draws)) is None:
        return None
    changes, variances = np.square(np.diff(values, axis=1)).mean(axis=1), values.var(axis=1, ddof=1)
    # A momentum that is only partly renewed changes the energy by that much less, on purpose.
    limit = _LEAST * draws.meta.get("momentum_renewed", 1.0)
    return Energy((changes / variances).tolist(), float(changes.sum() / variances.sum()), limit)


def judge_energy(energy: Energy | None) -> list[Finding]:
    if energy is None or not energy.pooled < energy.limit:
        return []
    message = (
        f"The energy changes slowly (E-BFMI {energy.pooled:.2f}, under {energy.limit:.2g}), so the tails may be "
        "visited too seldom. Reparametrise (a hierarchy in its non-centred form), or lighten the priors' tails."
    )
    return [Finding("energy", None, message)]
