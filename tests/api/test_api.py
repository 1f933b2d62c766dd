"""The Python functions, and the objects that they return."""

import subprocess
import sys
import types
import warnings

import arviz
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import mhcli
from mhcli import notebook

X, KIND = np.arange(12.0), np.array(["a", "<b>$"] * 6)
Y = 2 * X + (KIND == "a") + np.random.default_rng(1).normal(0, 0.5, 12)
LINE = {
    "data": {"x": X, "kind": KIND, "y": Y},
    "target": ["a[k] ~ normal(0, 100) for k in levels(kind)", "b ~ normal(0, 100)", "y ~ normal(a[kind] + b * x, 0.5)"],
    "seed": 1,
}
DESIGN = np.column_stack([KIND != "a", KIND == "a", X])
BEST = np.linalg.lstsq(DESIGN, Y)[0]
CALLED = {"data": {"x": X, "y": Y}, "target": ["b ~ normal(0, 9)", "y ~ normal(f(b, x), 1)"], "seed": 1, "chains": 4}


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("api") / "line.npz"


@pytest.fixture(scope="module")
def draws(file):
    with warnings.catch_warnings(action="error"):
        return mhcli.run(LINE, output=file)


def test_a_file_loads_and_is_indexed_by_the_names_of_the_summary(draws, file):
    loaded = mhcli.load(file)
    assert list(loaded) == ["a", "b"] and "b" in loaded and "c" not in loaded
    np.testing.assert_array_equal(loaded["b"], draws.variables["b"])
    np.testing.assert_array_equal(loaded["a[a]"], draws.variables["a"][..., 1])
    with pytest.raises(KeyError, match=r"Did you mean 'a\[a\]'"):
        loaded["a[aa]"]


def test_text_and_html_are_short_and_keep_labels_as_text(draws):
    summary = mhcli.diagnose(draws)
    assert repr(draws) == "<Draws, 8 chains of 2,000 draws: a[2], b>"
    assert "Converged" in repr(summary) and len(repr(summary)) < 800
    for page in (draws._repr_html_(), summary._repr_html_()):
        assert "&lt;b&gt;<span>$</span>" in page and len(page) < 4000
    wide = mhcli.load({f"v{k}": draws["b"][:, :50] + k for k in range(300)})
    assert len(repr(wide)) < 300 and len(repr(mhcli.diagnose(wide))) < 6000 and len(wide._repr_html_()) < 4000


def test_pandas_and_arviz_get_the_same_numbers(draws):
    frame, data, summary = draws.to_pandas(), draws.to_arviz(), mhcli.diagnose(draws).to_pandas()
    assert list(frame) == ["a[<b>$]", "a[a]", "b", "_logp"] and frame.loc[(3, 17), "a[a]"] == draws["a"][3, 17, 1]
    np.testing.assert_array_equal(data.posterior["a"].sel(a_dim_0="a"), draws["a[a]"])
    np.testing.assert_array_equal(data.sample_stats["lp"], draws.stats["logp"])
    assert summary.loc["b", "ess_bulk"] == pytest.approx(float(arviz.ess(data)["b"]), rel=1e-6)
    with pytest.warns(match="ignore weights"):
        mhcli.Draws(draws.variables, {"log_weight": draws["b"]}).to_arviz()


def test_pandas_and_arviz_stay_optional():
    script = """
import sys
sys.modules.update(pandas=None, arviz=None, xarray=None)
import mhcli
draws = mhcli.run({"target": ["x ~ normal(0, 1)"], "seed": 1})
print(draws, mhcli.diagnose(draws), "matplotlib" in sys.modules)
draws.to_pandas()
"""
    done = subprocess.run([sys.executable, "-X", "utf8", "-c", script], capture_output=True, encoding="utf-8")
    assert done.stdout.endswith("False\n") and "to_pandas needs pandas" in done.stderr.splitlines()[-1]


def test_a_run_that_has_not_converged_warns_at_the_callers_line():
    with pytest.warns(UserWarning, match="have not converged") as caught:
        short = mhcli.run(LINE, draws=30)
    assert caught[0].filename == __file__
    for call in (
        lambda: mhcli.derive(short, "c = 2 * b"),
        lambda: mhcli.plot("acf", short),
        lambda: mhcli.predict(short),
    ):
        with pytest.warns(UserWarning, match="have not converged"):
            call()
    with warnings.catch_warnings(action="error"):
        mhcli.run(LINE, draws=30, judge=False)


def test_a_mapping_of_arrays_is_diagnosed(draws):
    b, right = draws["b"], mhcli.diagnose(draws).variables["b"]
    assert mhcli.diagnose({"b": b.tolist()}).variables["b"] == right
    assert mhcli.diagnose({"b": b.T}, axes="draw,chain").variables["b"] == pytest.approx(right)
    for bad in ({"b": b, "s": ["x"]}, {"b": b, "c": b[0]}, {"b": b, "c": b[:, :9]}, {"b": [[1], [1, 2]]}, {}, b):
        with pytest.raises(mhcli.InputError):
            mhcli.diagnose(bad)


def test_derive_predict_and_compare(draws, file):
    gap = mhcli.derive(file, ["gap = a['a'] - a['<b>$']"])["gap"]
    assert gap.mean() == pytest.approx(BEST[1] - BEST[0], abs=4 * gap.std() / 100)
    rows = mhcli.predict(draws, pd.DataFrame({"x": [20.0], "kind": ["a"]})).to_pandas()
    assert rows["x"][0] == 20 and rows["y_mean"][0] == pytest.approx(BEST @ [0, 1, 20], abs=0.04)
    flat = mhcli.run(LINE, target=["a ~ normal(0, 100)", "s ~ half_normal(20)", "y ~ normal(a, s)"])
    found = mhcli.compare({"flat": flat, "line": file}, evidence=False)
    assert [row["file"] for row in found.models] == ["line", "flat"] and len(repr(found)) < 2000


def test_plot_gives_a_figure_and_refuses_what_it_cannot_honour(draws, file, tmp_path):
    figure = mhcli.plot("density", {"one": draws, "two": draws}, var="b", mark=2, output=tmp_path / "b.svg")
    assert isinstance(figure, Figure) and figure._repr_png_().startswith(b"\x89PNG")
    assert {"one", "two", "2"} <= {line.get_label() for line in figure.axes[0].lines}
    assert (tmp_path / "b.svg").read_bytes().startswith(b"<?xml")
    for options, cause in [({"sort": True}, "not for trace"), ({"vars": "b"}, "Did you mean 'var'")]:
        with pytest.raises(mhcli.InputError, match=cause):
            mhcli.plot("trace", draws, **options)
    with pytest.raises(mhcli.InputError, match="overwrite"):
        mhcli.report(file, file)


def test_a_function_may_be_a_callable(tmp_path):
    def times(factor):
        return lambda b, x: factor * b * x

    once = mhcli.run(CALLED, functions={"f": times(1)}, output=tmp_path / "f.npz", draws=500)
    twice = mhcli.run(CALLED, functions={"f": times(2)}, draws=500)
    slope = X @ Y / (X @ X)
    assert [once["b"].mean(), 2 * twice["b"].mean()] == pytest.approx([slope, slope], abs=0.01)
    # Each run keeps its own function.
    assert mhcli.predict(once, {"x": [10.0]}).rows["y_mean"] == pytest.approx(10 * slope, abs=0.15)
    command = [sys.executable, "-m", "mhcli", "predict", tmp_path / "f.npz", "--allow-code", "-o", tmp_path / "p.npz"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and "mhcli.load(file, functions=" in done.stderr
    again = mhcli.load(tmp_path / "f.npz", functions={"f": times(3)})
    assert mhcli.predict(again, {"x": [10.0]}).rows["y_mean"] == pytest.approx(30 * slope, abs=0.3)
    with pytest.raises(mhcli.InputError, match="cluster"):
        mhcli.run(CALLED, functions={"f": times(1)}, scheduler="local")
    with pytest.raises(mhcli.InputError, match="is not the same"):
        mhcli.run(CALLED, functions={"f": np.multiply}, output=tmp_path / "f.npz", draws=600, resume=True)


def test_a_notebook_gets_a_progress_bar_that_is_then_cleared(monkeypatch):
    shown = []

    def display(content, **_):
        shown.append(content["text/html"])
        return types.SimpleNamespace(update=display)

    shell = types.SimpleNamespace()
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=display))
    monkeypatch.setattr(notebook, "_BAR_AFTER_SECONDS", 0)
    monkeypatch.setattr(notebook, "_BAR_EVERY_SECONDS", 0)
    mhcli.run(LINE, judge=False)
    assert not shown, "IPython in a terminal shows none"
    shell.kernel = object()
    mhcli.run(LINE, judge=False)
    assert '<progress value="2000" max="2000"></progress> sampling: 2,000 of 2,000' in shown and shown[-1] == ""
