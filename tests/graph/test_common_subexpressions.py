"""Computing once what rows repeat saves work, and changes neither the density nor its gradient."""

import numpy as np
import pytest

from mhcli.codegen.passes import sweep_cost
from mhcli.graph.dependencies import touched_by
from mhcli.graph.passes.common_subexpressions import without_repeats
from tests.model.harness import Compiled, build, evaluated, memory_at, numpy_density

_RANDOM = np.random.default_rng(0)
DATA = {"y": _RANDOM.normal(size=90), "g": _RANDOM.integers(0, 3, 90), "t": np.arange(20.0)}
DECLARED = "w ~ flat(shape=3); m ~ flat(shape=3); P ~ flat(shape=(3, 3))"
TARGETS = {
    "mixture": "logp += logsumexp(log(w) + logpdf(normal(m, P[0]), y[:, None]), axis=1)",
    "forward": "f[0] = m; f[i] = logsumexp(f[i - 1][:, None] + log(P), axis=0) + y[i] * log(w) for i in range(1, 90);"
    "logp += f[-1]",
    "grid": "y[:20] ~ mvnormal(0, exp(-(abs(t[:, None] - t) * w[0])**1.5) + eye(20) * m[0])",
    "groups": "y ~ student_t(1 + exp(w[g]), m[g], exp(P[g, 0]))",
    "a branch not taken": "logp += sin(y * where(m[g] > 0.5, log(m[g] - 0.5), log(w[g])))",
}


@pytest.mark.parametrize("block", ["w", "wmP"])
@pytest.mark.parametrize("case", TARGETS)
def test_the_density_and_the_gradient_stay(case, block):
    model = build(f"{DECLARED}; {TARGETS[case]}", **DATA)
    table = np.concatenate([model.variables[name].free.ravel() for name in block])
    plain = touched_by(model.graph, model.steps, table[None])
    short = without_repeats(model.graph, plain)
    assert sweep_cost(short) < 0.95 * sweep_cost(plain)

    memory = memory_at(model, 2)
    memory[model.parameters] = np.random.default_rng(1).uniform(0.2, 0.9, (len(model.parameters), 1))
    stale = evaluated(model, memory, model.steps).memory
    memory[table, 1] = stale[table, 1] = memory[table[::-1], 0]
    result = Compiled(model, stale, short, with_gradient=True)
    np.testing.assert_allclose(np.diff(result.total), np.diff(numpy_density(model, memory)), rtol=1e-10)
    full_sweep = Compiled(model, stale, touched_by(model.graph, model.steps, table[None]), with_gradient=True)
    np.testing.assert_allclose(result.adjoint[table], full_sweep.adjoint[table], rtol=1e-9, atol=1e-12)
