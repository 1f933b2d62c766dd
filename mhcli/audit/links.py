"""A forgotten link function: an argument that must be positive or a probability, and that nothing keeps so."""

from collections.abc import Iterator

import numpy as np

from mhcli.arrays import Array
from mhcli.audit.probe import is_real, last_states
from mhcli.audit.run import FinishedRun, Remark
from mhcli.distributions import DISTRIBUTIONS, Distribution
from mhcli.graph.interpreter import Interpreter
from mhcli.graph.stages import calls_python
from mhcli.model.model import Model

_POINTS, _MOST_NUMBERS = 256, 4_000_000
_MOST_REMARKS = 3


def findings(run: FinishedRun) -> Iterator[Remark]:
    """Only a run that has met undefined densities is looked at."""
    model = run.sampler.model
    if not any(block.get("nan_proposals") or block.get("divergences") for block in run.draws.blocks):
        return
    if calls_python(model.steps):
        return
    interpreter = Interpreter(model.graph, _nearby(model, last_states(run)), model.parameters).run(model.steps)
    # Where a parameter is outside its own support, the density is zero whatever else is wrong.
    allowed = interpreter.totals(
        term for term in model.terms if term.role == "constraint" and _restricts(model, term.factor)
    )
    remarks = []
    with model.graph.temporarily():
        for factor in model.factors:
            for name, remedy, is_outside in _ranges(factor.distribution, interpreter):
                if (is_outside & (allowed == 0)).any():
                    message = (
                        f"In {factor.title}, nothing keeps '{name}' in its range, so the posterior is cut off where it "
                        f"leaves that. Is a link function missing? {remedy}"
                    )
                    remarks.append(Remark("link", None, message, fails=False))
    yield from remarks[:_MOST_REMARKS]


def _restricts(model: Model, position: int | None) -> bool:
    return position is not None and (model.factors[position].slots is not None or not model.factors[position].name)


def _nearby(model: Model, states: Array) -> Array:
    count = min(max(_MOST_NUMBERS // (model.graph.size + sum(stage.rows for stage in model.steps)), 8), _POINTS)
    generator, spread = np.random.default_rng(0), np.ptp(states, axis=1)
    spread = np.where(spread > 0, spread, abs(states[:, 0])) * is_real(model)
    moves = generator.standard_normal((len(states), count)) * 10 ** generator.uniform(-1, 0.5, count)
    moves *= generator.random(moves.shape) < np.where(np.arange(count) % 2, 1, 2 / len(states))
    return np.asarray(states[:, np.arange(count) % states.shape[1]] + spread[:, None] * moves)


def _ranges(distribution: Distribution | None, interpreter: Interpreter) -> Iterator[tuple[str, str, Array]]:
    """For each argument with a range: its name, the remedy, and the points at which it is out of range."""
    if distribution is None:
        return
    for part in (getattr(distribution, "base", None), *getattr(distribution, "components", ())):
        yield from _ranges(part, interpreter)
    positive = {text.split()[0] for _, text in distribution.conditions() if text.endswith(("negative", "positive"))}
    for name, node in distribution.args.items():
        if name in positive:
            suffix, function, most = "log", "exp", np.inf
        elif name == "weights" or (name == "p" and distribution.rank_of(name)):
            suffix, function, most = "logit", "softmax", np.inf
        elif name == "p":
            suffix, function, most = "logit", "expit", 1
        else:
            continue
        values, linked = interpreter.compute(node).reshape(-1, interpreter.points), f"{distribution.title}_{suffix}"
        put = f"Use {linked}, or put" if linked in DISTRIBUTIONS else "Put"
        remedy = f"{put} {function}(...) around it, or choose priors that keep it in range."
        yield name, remedy, np.asarray(((values < 0) | (values > most)).any(axis=0))
