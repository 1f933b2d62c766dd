"""`check`, `init`, `kernels` and `schema`."""

import csv
import json
from pathlib import Path

import jsonschema
import pytest
import yaml

import mhcli
from mhcli.cli.main import execute
from mhcli.kernels.registry import kernel_names
from tests.running.kit import HIERARCHY, write_spec

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def printed(capsys):
    def run(*arguments, status=0):
        assert execute(arguments) == status
        return capsys.readouterr()[bool(status)]

    return run


def test_check_shows_what_was_understood_in_each_format(folder, printed):
    spec = write_spec(folder, HIERARCHY, proposal="auto", data=HIERARCHY["data"] | {"y": [1, None, 2, 3]})
    found = json.loads(printed("check", spec, "--format", "json"))
    variables = {each["name"]: (each["role"], each["shape"], each["support"]) for each in found["variables"]}
    assert variables["tau"] == ("parameter", [], "(0, inf)") and variables["y"] == ("missing", [4], "real")
    assert variables["k"][2] == "integers 0..inf" and found["parameters"] == 8
    assert found["observed"] == [{"name": "y", "count": 3, "distribution": "normal"}]
    assert [block["auto"] for block in found["blocks"][:2]] == [False, True]
    rows = list(csv.DictReader(printed("check", spec, "--format", "csv").splitlines()))
    assert [row["kind"] for row in rows if row["section"] == "blocks"] == [each["kind"] for each in found["blocks"]]
    assert "8 parameters, 3 observations" in printed("check", spec)
    assert list(folder.iterdir()) == [Path(spec)]


def test_check_finds_a_target_with_no_start(folder, printed):
    spec = write_spec(folder, {"target": ["x ~ uniform(0, 1)", "require x > 2"]})
    assert "no start" in printed("check", spec, status=2)


def test_the_starter_runs_and_is_not_overwritten(printed):
    printed("init")
    assert mhcli.diagnose(mhcli.run("model.yaml")).converged
    Path("model.yaml").write_text("mine")
    assert "--force" in printed("init", status=2) and Path("model.yaml").read_text() == "mine"
    printed("init", "--force")
    assert Path("model.yaml").read_text() == printed("init", "-")


def test_a_starter_is_shaped_to_a_table_with_awkward_names(printed):
    rows = "".join(f"{i},a,{i % 7},{i % 3},{i % 2},{2 * (i % 7) + (i * i % 5) / 10}\n" for i in range(40))
    Path("my data.csv").write_text(f"id,group,Mass’ (g) #1,sigma,ill,for\n{rows}", encoding="utf-8")
    Path("specs").mkdir()
    printed("init", "specs/a.yaml", "--data", "my data.csv")
    found = mhcli.diagnose(mhcli.run("specs/a.yaml", proposal="random_walk")).variables
    assert found["b_Mass_g_1"]["mean"] == pytest.approx(2, abs=0.05) and "b_id" not in found
    assert "ill ~ bernoulli_logit" in printed("init", "-", "--data", "my data.csv", "--response", "ill")
    assert "Did you mean 'ill'" in printed("init", "-", "--data", "my data.csv", "--response", "il", status=2)


def test_kernels_lists_the_registry_and_explains_each(printed):
    listed = json.loads(printed("kernels", "--format", "json"))
    assert list(listed) == ["auto", *kernel_names()] and all(each["description"] for each in listed.values())
    assert listed["custom"]["options"]["from"]["required"]
    assert "student_t" in printed("kernels", "random_walk") and "differential_evolution" in printed("kernels")
    assert "\nmala,step_size," in printed("kernels", "--format", "csv")
    assert "Did you mean 'gibbs'" in printed("kernels", "gibs", status=2)


def test_the_schema_takes_good_specs_and_no_bad_ones(printed):
    schema = json.loads(printed("schema"))
    jsonschema.Draft202012Validator.check_schema(schema)
    validator = jsonschema.Draft202012Validator(schema)
    for spec in [HIERARCHY, *(yaml.safe_load(path.read_text()) for path in CONFIGS.glob("*.yaml"))]:
        validator.validate(spec)

    def takes(proposal):
        return validator.is_valid({"target": "x ~ flat()", "blocks": [{"update": "x", "proposal": proposal}]})

    walk = {"kind": "random_walk", "scale": "2 * abs(x)"}
    assert takes({"kind": "mixture", "of": ["slice", walk | {"weight": 2}]})
    assert takes({"kind": "skew", "step": walk, "carry": "z", "hold": "z / x"})
    assert not takes({"kind": "mixture", "of": [walk | {"sacle": 2}]})
    assert not takes({"kind": "skew", "step": walk | {"noise": "cauchy"}})
    assert not any(map(takes, ["random", walk | {"weight": 2}, {"kind": "custom"}, {"scale": 1}]))
    assert not validator.is_valid(HIERARCHY | {"drwas": 5})
