"""The pages on kernels stay in step with the code."""

import re
import tomllib
from pathlib import Path

import pytest

from mhcli.errors import InputError
from mhcli.kernels import registry
from mhcli.sampling.engine import LocalEngine
from tests.kernels.harness import AWKWARD, Target, assert_invariant, burnt_in, exact_draws

DOCS = Path(__file__).parents[2] / "docs"


def listings(page: str, language: str) -> list[str]:
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lay a package out as pip would."""

    def install(points: dict[str, str], module: str, source: str) -> None:
        (tmp_path / f"{module}.py").write_text(source, encoding="utf-8")
        (record := tmp_path / f"{module}-1.dist-info").mkdir()
        (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {module}\nVersion: 1\n")
        lines = "".join(f"{name} = {target}\n" for name, target in points.items())
        (record / "entry_points.txt").write_text(f"[mhcli.kernels]\n{lines}")
        monkeypatch.syspath_prepend(tmp_path)

    return install


def test_the_plug_in_on_the_page_passes_the_harness(install):
    points = tomllib.loads(listings("plugins.md", "toml")[0])["project"]["entry-points"]["mhcli.kernels"]
    install(points, "logistic_walk", listings("plugins.md", "python")[0])
    assert "logistic_walk" in registry.kernel_names()
    assert_invariant(AWKWARD, "proposal: logistic_walk")
    # Only a marginal ratio depends on the density of a symmetric proposal.
    mixed = "[{kind: logistic_walk, scale: 0.5}, {kind: independence, from: prior}]"
    assert_invariant(AWKWARD, f"proposal: {{kind: mixture, ratio: marginal, of: {mixed}}}")


def test_plug_ins_written_for_version_0_1_still_work(install):
    """That file is never to be edited: it stands for the kernels that users have written."""
    source = (Path(__file__).parents[1] / "kernels/plug_ins_0_1.py").read_text(encoding="utf-8")
    install({"old_walk": "old_kernels:LogisticWalk", "old_langevin": "old_kernels:Langevin"}, "old_kernels", source)
    assert_invariant(AWKWARD, "proposal: old_walk")
    outcome = assert_invariant(AWKWARD, "proposal: {kind: old_langevin, repeats: 2}")
    assert outcome.blocks[0]["acceptance"] == pytest.approx(0.6, abs=0.1)
    # Only a step size that the warm-up knows of ends the same in all chains.
    sampler = AWKWARD.sampler("proposal: old_langevin")
    state = burnt_in(sampler, LocalEngine(1), exact_draws(AWKWARD))
    sizes = state.values[:, 0, sampler.entries(state)[0].kernels[0].tuning["size"].table]
    assert sizes.min() == sizes.max() != 1


def test_a_broken_plug_in_is_a_short_error(install):
    install({"absent": "broken_kernels:Absent", "number": "broken_kernels:NUMBER"}, "broken_kernels", "NUMBER = 1")
    for name, cause in (("absent", "could not be loaded"), ("number", "not a subclass")):
        with pytest.raises(InputError, match=cause):
            AWKWARD.sampler(f"proposal: {name}")


def test_every_kernel_and_option_is_on_the_page():
    page = (DOCS / "kernels.md").read_text(encoding="utf-8")
    for name in registry.kernel_names():
        kernel = registry.kernel_class(name)
        if kernel.__module__.startswith("mhcli."):
            assert f"\n### {name}\n" in page
            assert re.search(r"\w, (19|20)\d\d\)", kernel.__doc__), f"{name} gives no author and year"
            for option, field in kernel.Options.model_fields.items():
                assert re.search(rf"`{field.alias or option}[`:]", page), (name, option)


@pytest.mark.parametrize(
    "scheme", listings("kernels.md", "yaml") + [each for each in listings("spec.md", "yaml") if "[mu, tau]" in each]
)
def test_the_schemes_on_the_page_are_valid(scheme):
    statements = "mu ~ normal(0, 1); tau ~ gamma(2, 2); theta ~ normal(mu, tau, shape=2); z ~ normal(0, 1, shape=T + 1)"
    assert len(Target(statements, "{T: 3}").sampler(scheme).start().values) == 8
