"""The pages on kernels stay in step with the code."""

import re
import tomllib
from pathlib import Path

import pytest

from mhcli.errors import InputError
from mhcli.kernels import registry
from tests.kernels.harness import AWKWARD, Target, assert_invariant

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
            for option, field in kernel.Options.model_fields.items():
                assert re.search(rf"`{field.alias or option}[`:]", page), (name, option)


@pytest.mark.parametrize("scheme", listings("kernels.md", "yaml"))
def test_the_schemes_on_the_page_are_valid(scheme):
    statements = "mu ~ normal(0, 1); tau ~ gamma(2, 2); theta ~ normal(mu, tau, shape=2); z ~ normal(0, 1, shape=T + 1)"
    assert len(Target(statements, "{T: 3}").sampler(scheme).start().values) == 8
