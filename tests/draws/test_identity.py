"""Files are pooled as one run only if they are draws of one model."""

import pytest

import mhcli
from mhcli.draws import read_draws
from mhcli.draws.write import write_draws

TARGET = ["mu ~ normal(0, 10)", "y ~ normal(mu, 1)"]
SPEC = {"data": {"y": [0.3, 1.1]}, "target": TARGET, "proposal": "gibbs", "seed": 1}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"target": ["y ~ normal(mu,1)", TARGET[0]], "proposal": "slice"}, None),
        ({"target": ["mu ~ normal(0, 20)", TARGET[1]]}, "only one target has"),
        ({"data": {"y": [0.3, 1.11]}}, "the data 'y' differs"),
    ],
)
def test_draws_of_two_models_fail(tmp_path, changes, cause):
    mhcli.run(SPEC, output=tmp_path / "a.npz")
    mhcli.run(SPEC | changes, seed=2, output=tmp_path / "b.npz")
    problems = mhcli.diagnose([tmp_path / "a.npz", tmp_path / "b.npz"]).problems
    assert [(each.code, cause in each.message) for each in problems] == [("different_models", True)] * bool(cause)


def test_a_finding_of_any_file_holds_for_all(tmp_path):
    first, second = mhcli.run(SPEC), mhcli.run(SPEC, seed=2)
    second.meta["findings"] = [{"code": "improper", "variable": "mu", "message": "It is.", "fails": True}]
    for name, draws in (("a.npz", first), ("b.npz", second)):
        write_draws(draws, tmp_path / name)
    summary = mhcli.diagnose(read_draws([tmp_path / "a.npz", tmp_path / "b.npz"]))
    assert [problem.code for problem in summary.problems] == ["improper"]
