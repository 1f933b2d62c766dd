import itertools

import numpy as np
import pytest
from scipy import special

from mhcli.errors import InputError
from mhcli.kernels.discrete.buckets import Buckets
from mhcli.kernels.discrete.domains import Domains
from mhcli.kernels.discrete.equalities import Equality, null_basis
from mhcli.kernels.discrete.factor_graph import Tables
from tests.kernels.harness import Target, assert_invariant

SLABS = Target(
    "z ~ choice([0.5, 1, 4], shape=3); a ~ normal(0, 1); b ~ uniform(-z, z); y ~ normal(a + b, 2)",
    data="{y: [0, 1, 3]}",
)
COUNT = Target("z ~ binomial(20, 0.2); a ~ gamma(2 + z, 1); b ~ normal(z, 0.3); y ~ normal(a + b, 6)", data="{y: 9}")


@pytest.mark.parametrize(
    ("target", "options"),
    [(SLABS, "own: b, shared: a, rate: 0.5"), (SLABS, "own: b, from: prior"), (COUNT, "shared: [a, b]")],
)
def test_a_jump_leaves_its_target_invariant(target, options):
    assert_invariant(target, f"{{blocks: [{{update: z, proposal: {{kind: jump, {options}}}}}], proposal: slice}}")


def test_elimination_leaves_groups_of_unequal_size_invariant():
    target = Target(
        "p ~ beta(2, 2); n ~ discrete_uniform(0, 3); k ~ binomial(n, p); s ~ choice([-1, 0.5], shape=10);"
        "logp += -abs(s[:7] - s[1:8]) * p; y ~ normal(k + s[9], 1)",
        data="{y: 2}",
    )
    assert_invariant(target, "{blocks: [{update: [n, k, s], proposal: elimination}], proposal: slice}")


@pytest.mark.parametrize("seed", range(5))
def test_the_marginals_of_a_loopy_graph_are_those_of_its_states(seed):
    generator = np.random.default_rng(seed)
    sizes = generator.integers(1, 4, 7)
    domains = Domains(sizes, np.concatenate([np.arange(size) for size in sizes])[:, None])
    scopes = {tuple(sorted(generator.permutation(6)[: generator.integers(2, 4)].tolist())) for _ in range(7)}
    joint = {scope: generator.normal(size=(*sizes[list(scope)], 1)) for scope in scopes}
    for table in joint.values():
        table.flat[1::4] = -np.inf
    single = generator.normal(size=(sizes.sum(), 1))
    states = np.array(list(itertools.product(*map(range, sizes))))
    logp = single[domains.starts + states, 0].sum(axis=1)
    logp += sum(table[(*states.T[list(scope)], 0)] for scope, table in joint.items())
    expected = special.softmax(logp) @ (states[:, domains.owners] == domains.values[:, 0])
    found = Buckets(Tables(domains, single, joint, np.zeros(7, bool))).marginals()[:, 0]
    np.testing.assert_allclose(np.exp(found), expected, atol=1e-12)


def test_the_basis_spans_every_integer_step():
    """The steps that keep 6a + 10b + 15c form a lattice whose cell has the area of the weights' length."""
    basis = [[each.get(k, 0) for k in range(3)] for each in null_basis([Equality({0: 6, 1: 10, 2: 15}, 0, True)])]
    assert abs(np.cross(*basis)).tolist() == [6, 10, 15]


@pytest.mark.parametrize(
    ("block", "words"),
    [
        ("update: [z, a], proposal: elimination", "cannot move a, which is continuous"),
        ("update: n, proposal: elimination", "and n has more"),
        ("update: z, each: true, proposal: swap", "Leave out 'each'"),
        ("update: z, proposal: swap", "only rearranges"),
        ("update: z, proposal: lattice", "found no linear equality"),
        ("update: z, proposal: jump", "needs 'own' or 'shared'"),
        ("update: z, proposal: {kind: jump, own: a}", "has 1 elements, for the block's 3"),
        ("update: z, proposal: {kind: jump, shared: n}", "cannot move n, which is discrete"),
        ("update: z, proposal: {kind: jump, shared: [a, a]}", "only one of"),
    ],
)
def test_a_block_that_does_not_suit_its_kernel_is_refused(block, words):
    with pytest.raises(InputError, match=words):
        Target("z ~ bernoulli(0.5, shape=3); n ~ poisson(2); a ~ normal(n + sum(z), 1)").sampler(
            f"blocks: [{{{block}}}]"
        )
