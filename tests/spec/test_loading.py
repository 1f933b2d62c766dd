import contextlib
import io
import json
import pickle
from pathlib import Path
from typing import Literal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import BaseModel, ConfigDict, Field

from mhcli.errors import InputError, Place
from mhcli.spec import Spec, load_data, load_spec, restore_spec

TARGET = "target:\n  - x ~ normal(0, 1)\n"
FULL = """\
data:
  y: [1.5, -2, null]
target:
  - mu ~ normal(-1, 3)
  - y ~ normal(mu - data["y"], 1)
blocks:
  - update: mu
    proposal:
      kind: custom
      from: "normal(mu, 0.5)"
init: {mu: -1.5}
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write_and_load(text, *overrides, encoding="utf-8", **options):
        Path("s.yaml").write_bytes(text.encode(encoding))
        return load_spec("s.yaml", overrides, **options)

    return write_and_load


def statements(loaded):
    return [(statement.place.line, statement.text) for statement in loaded.statements]


def test_defaults(load):
    spec = load(TARGET).spec
    assert (spec.chains, spec.draws, spec.burn_in, spec.thin, spec.seed) == (8, 2000, "auto", 1, None)
    assert (spec.proposal, spec.scan, spec.blocks, spec.output) == ("auto", "systematic", [], "draws.npz")


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ("draws: 1e5", 100_000),
        ("draws: 100_000", 100_000),
        ("draws: 010", 10),
        ("burn_in: 0", 0),
        ("seed: 12345678901234567890123", 12345678901234567890123),
        ("keep: no", ["no"]),
        ("output: on", "on"),
        ("init: {x: 1e-3, y: 1:30, n: .inf}", {"x": 0.001, "y": "1:30", "n": np.inf}),
        ("temperatures: [1, 2.5]", [1, 2.5]),
        ("temperatures: 4", 4),
        ("log_tilt: 0", "0"),
        ("blocks:", []),
    ],
)
def test_values(load, line, value):
    found = getattr(load(TARGET + line).spec, line.split(":")[0])
    assert (found, type(found)) == (value, type(value))


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("drawz: 5", 3, "unknown key 'drawz'\n  Did you mean 'draws'"),
        ("warmup: 5", 3, "Did you mean 'burn_in'"),
        ("draws: 5\ndraws: 6", 4, "repeated\n  It is first given on line 3"),
        ("draws: true", 3, "draws must be an integer of at least 1, but is true"),
        ("draws: 1.5", 3, "integer"),
        ("draws: 10,000", 3, "thousands separators"),
        ("draws:", 3, "but is empty"),
        ("draws:100\nseed: 1", 3, "space after the colon"),
        ("chains: 1e9", 3, "limit of 1,000,000"),
        ("burn_in: atuo", 3, "Did you mean 'auto'"),
        ("scan: randon", 3, "Did you mean 'random'"),
        ("seed: -1", 3, "at least 0"),
        ("until: {}", 3, "at least one of"),
        ("until:\n  rhat: 0.9", 4, "until.rhat must be a number above 1"),
        ("until:\n  secs: 9", 4, "Did you mean 'seconds'"),
        ("until: {ess:400}", 3, "Write 'ess: 400'"),
        ("temperatures: [0.5]", 3, "at least 1"),
        ("functions: {f: f.py}", 3, "file.py:function"),
        ("proposal: 3", 3, "name of a kernel"),
        ("data: 3", 3, "must be a path"),
        ("data: nowhere.csv", 3, "'nowhere.csv': no such file"),
        ("blocks:\n  - update: x\n    weight: 2", 5, "no effect"),
        ("blocks:\n  - update: x\n    each: 1", 5, "true or false"),
        ("blocks:\n  - update: x\n    repaet: 1", 5, "in blocks[0]\n  Did you mean 'repeat'"),
        ("blocks:\n  - each: true", 4, "'update' is missing"),
        ("blocks:\n  - update: [x[0], x[1]]", 4, "Quote"),
        ("blocks:\n  - {update: x[0]}", 4, "Quote"),
        ("proposal: {kind: custom, from: normal(x, 1)}", 3, "put quotes"),
        ("proposal: {kind: custom\ndraws: 4", 3, "not closed"),
        ("  - mu: normal(0, 1)", 3, "mu ~ normal(0, 1)"),
        ("  - 3", 3, "must be text"),
        ("  - y ~ normal(0, 1", 3, "never closed"),
        ("    y ~ normal(0, 1)", 2, "run together"),
        ("init: !!python/object/apply:os.getcwd []", 3, "not supported"),
        ("init: &a {x: *a}", 3, "alias"),
        ("---\ndraws: 3", 4, "second YAML document"),
        ("seed: \x07", 3, "control character"),
    ],
)
def test_errors_name_the_line_and_the_cause(load, text, line, words):
    with pytest.raises(InputError) as caught:
        load(TARGET + text)
    assert caught.value.place == Place("s.yaml", line)
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("text", "words"),
    [("", "empty"), ("- x", "mapping"), ("draws: 3", "'target' is missing"), ("target:", "no statements")],
)
def test_specs_without_a_target(load, text, words):
    with pytest.raises(InputError, match=words):
        load(text)


@pytest.mark.parametrize(
    "statement",
    ["y ~ normal(x[1: 3], 1)", "y[1: ] ~ normal(x[1: 3, : ], 1)", 'y ~ normal(data["item #1: a–b"], 1)'],
)
def test_statements_that_yaml_would_mangle(load, statement):
    assert statements(load(f"target:\n  - {statement}  # why: this\n")) == [(2, statement)]


@pytest.mark.parametrize("style", ["", ">"])
def test_lines_that_yaml_would_fold_together(load, style):
    loaded = load(f"target: {style}\n  x ~ normal(0,\n    1)\n  y = −x\nseed: 1")
    assert statements(loaded) == statements(loaded.replace(seed=2)) == [(2, "x ~ normal(0, 1)"), (4, "y = -x")]


def test_a_block_of_text(load):
    text = 'target: |\n\n  # priors\n  a ~ normal(0,  # wide\n    1)\n\n  b = data["#("] \\\n   + 1 # it\'s\n  c = 2\n'
    assert statements(load(text)) == [(4, "a ~ normal(0, 1)"), (7, 'b = data["#("] + 1'), (9, "c = 2")]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (FULL, "utf-8-sig"),
        (FULL.replace("\n", "\r\n"), "utf-16"),
        (FULL.replace("  ", "\t"), "utf-8"),
        (FULL.replace("  ", "\t").replace(": ", ":\t"), "utf-8"),
        (FULL.replace(" ", "\u00a0"), "utf-8"),
        (FULL.replace("-", "−").replace("~", "∼"), "utf-8"),
        (FULL.replace("-", "–").replace('"y"', "“y”").replace('"n', "“n").replace(')"', ")”"), "cp1252"),
        ("---\n" + FULL + "...\n", "utf-8"),
    ],
)
def test_specs_as_people_save_them(load, text, encoding):
    assert load(text, encoding=encoding).resolved() == load(FULL).resolved()


def test_an_override_leaves_an_aliased_value_alone(load):
    blocks = "blocks:\n  - &b {update: x, proposal: {kind: slice}}\n  - {<<: *b, update: y}\n"
    spec = load(TARGET + blocks, "blocks.0.proposal.kind=mala").spec
    assert [(block.update, block.proposal["kind"]) for block in spec.blocks] == [(["x"], "mala"), (["y"], "slice")]


def test_overrides(load):
    overrides = ["proposal.scale=2", "blocks[0].repeat=3", "blocks.1.update=y", "until.ess=1e3", "draws=5"]
    overrides += ["init.x[0]=[1, 2]", "target.2=z ~ normal(x[1: 2], 1)", "data.y.2=4", "data.n=7"]
    loaded = load(FULL + "proposal: random_walk", *overrides, values={"draws": 9, "seed": None})
    assert loaded.spec.proposal == {"kind": "random_walk", "scale": 2}
    assert [(block.update, block.repeat) for block in loaded.spec.blocks] == [(["mu"], 3), (["y"], 1)]
    assert (loaded.spec.until.ess, loaded.spec.draws, loaded.spec.init["x[0]"]) == (1000, 9, [1, 2])
    assert loaded.statements[2].text == "z ~ normal(x[1: 2], 1)"
    assert (loaded.data.values["y"].tolist(), loaded.data.values["n"]) == ([1.5, -2, 4], 7)
    assert loaded.place("proposal", "scale") == Place("--set proposal.scale=2")
    assert loaded.place("proposal", "kind") == Place("s.yaml", 12)
    assert loaded.place("blocks", 0, "proposal", "absent") == Place("s.yaml", 8)


@pytest.mark.parametrize(
    "override", ["draws", "drawz=1", "draws=x", "blocks.5.repeat=1", "blocks.repeat=1", "init.mu.a=1", "a..b=1", "a=["]
)
def test_an_error_in_an_override_names_the_flag(load, override):
    with pytest.raises(InputError) as caught:
        load(FULL, override)
    assert caught.value.place == Place(f"--set {override}")


def test_an_error_in_a_flag_names_it(load):
    with pytest.raises(InputError, match=r"^--burn-in: burn_in must be"):
        load(TARGET, values={"burn_in": -1})


def test_data_files_replace_files_and_keep_other_inline_values(load):
    Path("new.csv").write_text("y\n5\n6\n")
    loaded = load(TARGET + "data: [gone.csv, {y: 1, n: 2}]", data_files=["new.csv"])
    assert {name: array.tolist() for name, array in loaded.data.values.items()} == {"y": [5, 6], "n": 2}
    assert loaded.resolved()["data"] == ["new.csv", {"n": 2}]
    with pytest.raises(InputError, match=r"'y' twice\n.*new.csv:1"):
        load(TARGET + "data: [new.csv, {y: 1}]")


def test_paths_are_relative_to_where_they_were_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model").mkdir()
    Path("model/s.yaml").write_text(TARGET + "data: d.csv")
    Path("model/d.csv").write_text("y\n1\n")
    Path("d.csv").write_text("y\n2\n")
    assert load_spec("model/s.yaml").data.values["y"] == 1
    assert load_spec("model/s.yaml", ["data.n=3"]).data.values == {"y": 1, "n": 3}
    assert load_spec("model/s.yaml", ["data=d.csv"]).data.values["y"] == 2
    assert load_spec("model/s.yaml", data_files=["d.csv"]).data.values["y"] == 2


def test_standard_input_is_read_once(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(TARGET.encode())))
    assert load_spec("-").statements[0].place == Place("<stdin>", 2)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(TARGET.encode())))
    with pytest.raises(InputError, match="only once"):
        load_spec("-", data_files=["-"])


def test_a_spec_from_python_survives_pickle_and_json():
    y = np.linspace(0, 1, 100)
    spec = {"target": ("x ~ flat()",), "data": {"y": y}, "init": {"x": np.ones(2), "z": np.inf}, "seed": np.int64(3)}
    loaded = pickle.loads(pickle.dumps(load_spec(spec)))
    stored = json.dumps(loaded.resolved(), allow_nan=False)
    assert len(stored) < 500
    restored = restore_spec(json.loads(stored), loaded.data.values, "draws.npz")
    assert (restored.spec.seed, restored.spec.init) == (3, {"x": [1, 1], "z": "inf"})
    assert restored.statements[0].place == Place("draws.npz")
    np.testing.assert_array_equal(restored.data.values["y"], y)


def test_replace_validates_and_keeps_the_rest(load):
    loaded = load(FULL)
    changed = loaded.replace(seed=4, blocks=loaded.spec.blocks * 2)
    assert (changed.spec.seed, len(changed.spec.blocks), loaded.spec.seed) == (4, 2, None)
    assert changed.statements == loaded.statements
    assert loaded.replace(data=load_data([])).data.values == {}
    with pytest.raises(InputError, match="draws must be"):
        loaded.replace(draws=0)


class Options(BaseModel):
    model_config = ConfigDict(extra="forbid")
    source: str = Field(alias="from")
    noise: Literal["normal", "uniform"] = "normal"
    scale: float | list[float] = 1
    df: float = Field(1, gt=0)


@pytest.mark.parametrize(
    ("raw", "words"),
    [
        ({"form": "a"}, "s.yaml:8: unknown key 'form' in blocks[0].proposal\n  Did you mean 'from'?"),
        ({}, "s.yaml:8: the key 'from' is missing"),
        ({"from": 1}, "s.yaml:10: blocks[0].proposal.from must be text, but is 1"),
        ({"from": "normal(0", "1)": None}, "put quotes"),
        ({"from": "a", "noise": "unifrom"}, "Did you mean 'uniform'?"),
        ({"from": "a", "scale": "x"}, "must be a number or a list, but is 'x'"),
        ({"from": "a", "scale": [1, "x"]}, "scale[1] must be a number"),
        ({"from": "a", "df": -1}, "df must be greater than 0, but is -1"),
    ],
)
def test_validating_a_kernels_options(load, raw, words):
    with pytest.raises(InputError) as caught:
        load(FULL).validate(Options, raw, "blocks", 0, "proposal")
    assert words in str(caught.value)


def test_the_json_schema_describes_every_key_and_allows_shorthand():
    schema = Spec.model_json_schema()
    for section in (schema, *schema["$defs"].values()):
        assert section["additionalProperties"] is False
        assert all(key["description"] for key in section["properties"].values())
    assert {"type": "string"} in schema["$defs"]["BlockSpec"]["properties"]["update"]["anyOf"]
    assert schema["required"] == ["target"]


PIECES = [*Spec.model_fields, *"\n\n[]{},#'\"|-~(\t", ": ", "\n  - ", "x", "1", "1e999", "&a ", "*a", "<<", "update"]


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(PIECES), max_size=12))
def test_any_text_gives_a_spec_or_an_input_error(pieces):
    text = "".join(pieces)
    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(InputError):
        patch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO((TARGET + text).encode())))
        assert json.dumps(load_spec("-").resolved(), allow_nan=False)
    with contextlib.suppress(InputError):
        assert load_spec({"target": "x ~ flat()"}, [text.replace(": ", "=", 1)]).statements


@pytest.mark.parametrize(
    ("name", "content", "line", "words"),
    [
        ("i.csv", "x\n1\n2\n#REF!\n", 4, "not '#REF!'"),
        ("i.yaml", "y: 1\nx: normal(0, 1)\n", 2, "Only the spec itself"),
        ("i.R", "list(\n  list(x = 1),\n  list(x = 2))", 2, "several chains"),
        ("i.R", "list(x = 1,\n  2)", 2, "no name"),
        ("i.R", "inits <- list(x = 1)", 1, "under its own name"),
    ],
)
def test_a_fault_in_a_file_of_starts_has_its_line_and_cause(name, content, line, words, load):
    Path(name).write_text(content)
    with pytest.raises(InputError, match=words) as caught:
        load(TARGET + f"init: [{name}]")
    assert caught.value.place == Place(name, line)


@pytest.mark.parametrize("item", ["3", "null", "''", "[1, 2]"])
def test_a_wrong_item_among_the_starts_has_its_own_line(item, load):
    with pytest.raises(InputError, match=r"init\[1\] must be a mapping") as caught:
        load(TARGET + f"init:\n  - x: 1\n  - {item}\n")
    assert caught.value.place == Place("s.yaml", 5)
