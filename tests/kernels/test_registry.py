"""Every registered kernel leaves its target invariant. One that is not in EXAMPLES is run with no options."""

from dataclasses import replace

import numpy as np
import pytest

from mhcli.adaptation.adapter import Adapter
from mhcli.blocks import location_scale
from mhcli.blocks.conditional import Visit
from mhcli.errors import InputError
from mhcli.kernels import registry
from mhcli.kernels.shared import coupled_map
from mhcli.model import transforms
from mhcli.sampling.engine import LocalEngine
from tests.kernels.harness import AWKWARD, LARGEST_Z, Target, assert_invariant, step_from_exact_draws

EXAMPLES = {
    "autoregressive": "center: [1, 0.3, 3], matrix: 0.6, scale: [0.7, 0.2, 1.2]",
    "custom": "from: {a: 'gamma(6, 6 / a)', p: 'beta(1 + 4 * p, 3)', b: 'normal(b + 0.3 * grad(b), 0.8)'}",
    "accept_reject": "from: prior, c: 0.071",
    "pseudo_rejection": "from: prior, c: 0.02",
    "reparametrised": "coordinates: {b: (b - 2 * a) / (1 + p)}, step: random_walk",
    "collapsed": "latent: b",
    "mixture": "of: [random_walk, {kind: independence, from: prior}, slice]",
}
SCHEMES = {
    "skew": "blocks: [{update: a, proposal: {kind: skew, step: random_walk, carry: b, to: b * new(a) / a}},"
    " {update: [p, b], proposal: random_walk}]",
    "gibbs": "{blocks: [{update: b, proposal: gibbs}], proposal: random_walk}",
}
# For the kernels of discrete parameters: tied by a total, by a table with zeros, and to a continuous child.
TIED = Target(
    "k ~ binomial(4, [0.3, 0.5, 0.6]); require sum(k) == 6; p ~ beta(2, 2); z ~ bernoulli(p * (k[0] > 0));"
    "b ~ normal(z, 0.3 + z, lower=-1); y ~ normal(b + k[1] * p, 1.5)",
    data="{y: [0.5, 2]}",
)
DISCRETE = {
    "elimination": "[{update: [k, z], proposal: elimination}, {update: [p, b], proposal: slice}]",
    "marginalised": "[{update: [k, z, p, b], proposal: {kind: marginalised, latent: [k, z], step: slice}}]",
    "lattice": "[{update: k, proposal: lattice}, {update: z, proposal: gibbs}, {update: [p, b], proposal: slice}]",
    "swap": "[{update: k, proposal: swap}, {update: z, proposal: gibbs}, {update: [p, b], proposal: slice}]",
    "exchange": "[{update: k, each: true, proposal: exchange}, {update: k, proposal: lattice},"
    " {update: z, proposal: gibbs}, {update: [p, b], proposal: slice}]",
    "jump": "[{update: k, proposal: lattice}, {update: z, proposal: {kind: jump, shared: [p, b]}},"
    " {update: [p, b], proposal: {kind: random_walk, scale: 0.01}}]",
}
SCHEMES |= {name: f"blocks: {blocks}" for name, blocks in DISCRETE.items()}
# The tilt is at most 1, so accept_reject's c still holds.
TILTED = replace(AWKWARD, extra="log_tilt: -0.3 * (b - 1)**2")
TEMPERED = replace(AWKWARD, extra="temperatures: [1, 4]")


def target_for(name: str) -> Target:
    return TIED if name in DISCRETE else AWKWARD


def scheme_for(name: str) -> str:
    return SCHEMES.get(name) or f"proposal: {{kind: {name}, {EXAMPLES.get(name, '')}}}"


@pytest.mark.parametrize("name", registry.kernel_names())
def test_the_target_is_invariant(name):
    assert_invariant(target_for(name), scheme_for(name))


@pytest.mark.parametrize("name", registry.kernel_names())
def test_tilt_and_temperature_are_honoured_or_refused(name):
    target = replace(target_for(name), extra=f"{{{TILTED.extra}, {TEMPERED.extra}}}")
    if name == "accept_reject":
        with pytest.raises(InputError, match="cannot be tempered"):
            target.sampler(scheme_for(name))
        target = TILTED
    assert_invariant(target, scheme_for(name))


@pytest.mark.parametrize("name", registry.kernel_names())
def test_a_kernel_lists_every_adapter_that_it_makes(name, monkeypatch):
    made, construct = [], Adapter.__init__
    monkeypatch.setattr(Adapter, "__init__", lambda self, block: (made.append(self), construct(self, block))[1])
    listed = [
        each for entry in target_for(name).sampler(scheme_for(name)).schemes.entries(0) for each in entry.adapters
    ]
    read_by_others = [getattr(each, "coordinate_steps", None) for each in listed]
    assert sorted(listed, key=id) == sorted((each for each in made if each not in read_by_others), key=id)


def test_draws_do_not_depend_on_the_lane_width():
    """A mixture runs each component under a mask, and a `require` puts loops and a slice step under another."""
    target = Target(
        "m ~ normal(0, 1); s ~ gamma(2, 2); k ~ binomial(4, 0.4); y ~ normal(m + k, precision=s); require m > 2 * s",
        data="{y: [1, 2.5]}",
    )
    walks = "[nuts, newton, {kind: pseudo_rejection, from: prior, c: 0.01}, random_walk]"
    scheme = f"""{{burn_in: 60, blocks: [{{update: [m, s, k], proposal: {{kind: mixture, of: [gibbs, random_walk]}}}},
        {{update: m, proposal: {{kind: mixture, of: {walks}}}}}]}}"""
    sampler, results = target.sampler(scheme), []
    for lanes in (1, 4):
        state, engine = sampler.start(6), LocalEngine(threads=1, lanes=lanes)
        while sampler.is_burning(state):
            sampler.burn(engine, state)
        results.append(np.array(sampler.sample(engine, state, 50)[:3]))
    assert np.ptp(results[0], axis=2).all()
    np.testing.assert_array_equal(*results)


class TestPower:
    """The harness must fail each of these wrong samplers."""

    @staticmethod
    def assert_caught(name):
        assert step_from_exact_draws(target_for(name), scheme_for(name)).largest_z > 1.5 * LARGEST_Z

    @pytest.mark.parametrize(
        "name", ["multiplicative", "independence", "custom", "mala", "pseudo_rejection", "elimination", "jump"]
    )
    def test_without_the_hastings_term(self, name, monkeypatch):
        decide = Visit.decide
        monkeypatch.setattr(Visit, "decide", lambda self, point, density, _=0.0: decide(self, point, density))
        self.assert_caught(name)

    def test_without_the_jacobian_of_a_transform(self, monkeypatch):
        monkeypatch.setattr(transforms._Builder, "_jacobian", lambda *_: None)
        self.assert_caught("random_walk")

    def test_without_the_jacobian_of_a_skew_move(self, monkeypatch):
        monkeypatch.setattr(coupled_map.Jacobian, "solve", lambda self, site: site.code.real(0.0))
        self.assert_caught("skew")

    def test_without_the_log_determinant_of_a_step(self, monkeypatch):
        monkeypatch.setattr(location_scale.ScaleMatrix, "log_determinant", lambda *_: 0.0)
        outcome = step_from_exact_draws(Target("x ~ gamma(3, 2)"), "proposal: {kind: random_walk, scale: 0.2 + x}")
        assert outcome.largest_z > 1.5 * LARGEST_Z

    def test_with_chains_that_stand_still(self):
        with pytest.raises(AssertionError, match="have not moved"):
            assert_invariant(AWKWARD, "proposal: {kind: random_walk, scale: 1000}")
