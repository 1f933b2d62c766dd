"""A tilt that hides part of the target. No weight can bring back what the chains never visit."""

from collections.abc import Iterator

import numpy as np

from mhcli.arrays import Array
from mhcli.audit.probe import is_real, last_states, sums_of, target_terms
from mhcli.audit.run import FinishedRun, Remark
from mhcli.draws.pieces import pieces
from mhcli.graph.stages import calls_python
from mhcli.model.model import Model

# In nats: by how much a weight must pass the run's largest for its place to count as hidden.
_HIDDEN = 12.0
_WALKERS, _MOST_STEPS, _FEWEST_STEPS = 128, 150, 20
# The rows of the density that the walk may evaluate.
_WORK = 20_000_000


def findings(run: FinishedRun) -> Iterator[Remark]:
    """A short Metropolis walk on the target alone sets out from the chains, and must find no such place."""
    model = run.sampler.model
    if model.tilt is None:
        return
    least = -max(piece.max() for _, _, piece in pieces(run.draws.stats["log_weight"])) - _HIDDEN
    states, terms, generator = last_states(run), target_terms(model), np.random.default_rng(0)
    points = states[:, np.arange(_WALKERS) % states.shape[1]]
    logp = sums_of(model, points, terms)[0]
    affordable = 0 if calls_python(model.steps) else _WORK // (_WALKERS * sum(stage.rows for stage in model.steps))
    for _ in range(min(max(affordable, _FEWEST_STEPS), _MOST_STEPS)):
        candidates = points + _jumps(model, states, generator)
        proposed = sums_of(model, candidates, terms)[0]
        accepted = np.isfinite(proposed) & (-generator.exponential(size=_WALKERS) < proposed - logp)
        points[:, accepted], logp[accepted] = candidates[:, accepted], proposed[accepted]
        if (hidden := ~(model.evaluate(model.tilt, points) > least)).any():
            used = np.flatnonzero(model.graph.sources(model.tilt)[model.parameters])[:3]
            at = ", ".join(f"{model.element_at(model.parameters[i])} = {points[i, hidden.argmax()]:.4g}" for i in used)
            message = (
                f"The tilt is zero, undefined or next to zero where the target has mass, as at {at}. The chains never "
                "go there, so every estimate leaves that part out. Use a log_tilt that levels off, such as a softplus."
            )
            yield Remark("tilt", None, message)
            return


def _jumps(model: Model, states: Array, generator: np.random.Generator) -> Array:
    """Symmetric steps of many lengths: of about one parameter, or along the difference of two chains."""
    size, chains = states.shape
    lengths, is_discrete = 10 ** generator.uniform(-1.5, 1, _WALKERS), model.is_discrete(model.parameters)
    spread = np.ptp(states, axis=1)
    spread = np.where(is_discrete, np.maximum(spread, 1), np.where(spread > 0, spread, abs(states[:, 0])))
    chosen = generator.random((size, _WALKERS)) < 1.5 / size
    alone = chosen * ((is_real(model) | is_discrete) * spread)[:, None] * generator.standard_normal((size, _WALKERS))
    first, second = generator.integers(chains, size=(2, _WALKERS))
    jumps = lengths * np.where(generator.random(_WALKERS) < 0.3, states[:, first] - states[:, second], alone)
    return np.where(is_discrete[:, None], np.rint(jumps), jumps)
