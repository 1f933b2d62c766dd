"""NetCDF's stored numbers mean what xarray takes them to mean."""

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mhcli.diagnostics.summary import summarise
from mhcli.draws import read_draws
from mhcli.errors import InputError

AXES = ("chain", "draw")
X = np.random.default_rng(0).normal(size=(4, 300))
GAPPY = np.where(np.arange(300) > 280, np.nan, X)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "draws.nc"


def save(path, posterior, encoding=None, **stats):
    posterior = posterior if isinstance(posterior, xr.Dataset) else xr.Dataset({"x": (AXES, posterior)})
    posterior.to_netcdf(path, group="posterior", engine="h5netcdf", encoding=encoding)
    if stats:
        arrays = {name: ((*AXES, "step")[: values.ndim], values) for name, values in stats.items()}
        xr.Dataset(arrays).to_netcdf(path, "a", group="sample_stats", engine="h5netcdf")
    return read_draws([path])


def decoded(path, name="x"):
    return xr.load_dataset(path, group="posterior", engine="h5netcdf")[name].values


def codes(draws):
    return [problem.code for problem in summarise(draws).problems]


@pytest.mark.parametrize(
    ("values", "encoding"),
    [
        (GAPPY, {"_FillValue": -9999.0}),
        (GAPPY, {"dtype": "f4", "_FillValue": 1e20}),
        (GAPPY, {"_FillValue": None, "missing_value": -99.9}),
        (np.rint(GAPPY), {"dtype": "i1", "_FillValue": -128}),
        (X, {"dtype": "i2", "scale_factor": 0.001, "add_offset": 5.0, "_FillValue": -32768}),
        (GAPPY, {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -32768}),
        (X, {"add_offset": 273.15}),
        (GAPPY, {"dtype": "i1", "_Unsigned": "true", "scale_factor": 0.04, "add_offset": -5.0, "_FillValue": -1}),
    ],
)
def test_fill_values_and_packing(path, values, encoding):
    draws = save(path, values, {"x": encoding})
    np.testing.assert_allclose(draws.variables["x"], decoded(path), atol=1e-6)
    np.testing.assert_allclose(draws.variables["x"], values, atol=0.021)
    assert ("nonfinite" in codes(draws)) == np.isnan(values).any()


def test_integers_without_gaps_stay_integers(path):
    counts = np.rint(X).astype("i4")
    found = save(path, counts, {"x": {"_FillValue": -99}}).variables["x"]
    assert found.dtype.kind == "i" and np.array_equal(found, counts)


@pytest.mark.parametrize("attributes", [{"valid_range": [-2.0, 2.0]}, {"valid_min": -2.0, "valid_max": 2.0}])
def test_values_outside_the_valid_range_are_missing(path, attributes):
    found = save(path, xr.Dataset({"x": (AXES, X, attributes)})).variables["x"]
    np.testing.assert_array_equal(found, np.where(abs(X) > 2, np.nan, X))


@pytest.mark.parametrize(("dtype", "fill"), [("f8", 9.969209968386869e36), ("f4", 9.96921e36), ("i4", -2147483647)])
def test_cells_that_a_killed_run_never_wrote(path, dtype, fill):
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"chain": 4, "draw": 300}
        variable = file.create_variable("x", AXES, dtype, fillvalue=fill)
        variable[:, :281] = np.rint(X[:, :281])
        del variable._h5ds.attrs["_FillValue"]
    np.testing.assert_array_equal(read_draws([path]).variables["x"], np.rint(GAPPY))


@pytest.mark.parametrize(
    ("labels", "encoding"),
    [
        (["2024-03-01", "2024-03-02"], {}),
        (["1969-12-31T06:30", "2024-02-29T00:00"], {}),
        (["2024-03-01T08:00", "2024-03-01T16:00"], {"units": "days since 2000-1-1", "dtype": "f8"}),
        (["2024-03-01T08:00", "2024-03-01T16:00"], {"units": "hours since 2024-03-01T00:00:00+02:00"}),
        (["2024-03-01T00:00:00.250", "2024-03-01T00:00:01.000"], {"calendar": "standard"}),
    ],
)
def test_dates_label_elements(path, labels, encoding):
    data = xr.Dataset({"x": ((*AXES, "day"), np.dstack([X, X]))}, {"day": np.array(labels, "M8[ns]")})
    assert save(path, data, {"day": encoding}).labels == {"x": [labels]}


@pytest.mark.parametrize(
    ("values", "encoding", "labels"),
    [
        ([False, True], {}, ["False", "True"]),
        (np.float32([0.1, 0.2]), {}, ["0.1", "0.2"]),
        ([0.5, 1.5], {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}, ["0.5", "1.5"]),
        (["Zürich", "Bern"], {"dtype": "S1"}, ["Zürich", "Bern"]),
        (pd.to_timedelta([1, 2], "h"), {}, ["1 hours", "2 hours"]),
        (xr.Variable("k", [59, 60], {"units": "days since 2024-01-01", "calendar": "noleap"}), {}, ["59", "60"]),
    ],
)
def test_other_coordinates(path, values, encoding, labels):
    data = xr.Dataset({"x": ((*AXES, "k"), np.dstack([X, X]))}, {"k": values})
    assert save(path, data, {"k": encoding}).labels == {"x": [labels]}


def test_draws_that_are_times_have_one_scale_in_all_files(tmp_path):
    spans = (np.rint(X[:2] * 50) * np.array([[3600], [86400]])).astype("m8[s]").astype("m8[ns]")
    spans[1, 7] = np.timedelta64("NaT", "ns")
    dates = np.datetime64("2020-03-15", "ns") + spans
    for k in range(2):
        save(tmp_path / f"{k}.nc", xr.Dataset({"onset": (AXES, dates[k : k + 1]), "lag": (AXES, spans[k : k + 1])}))
    draws = read_draws([tmp_path / "0.nc", tmp_path / "1.nc"])
    np.testing.assert_allclose(draws.variables["onset"], (dates - np.datetime64(0, "ns")) / np.timedelta64(1, "D"))
    np.testing.assert_allclose(draws.variables["lag"], spans / np.timedelta64(1, "s"))
    assert "'onset' is a time, and is read in days since 1970-01-01" in draws.notes


def test_a_unit_alone_changes_nothing(path):
    np.testing.assert_array_equal(save(path, xr.Dataset({"x": (AXES, X, {"units": "days"})})).variables["x"], X)


def test_each_step_of_a_draw_may_diverge(path):
    diverging = np.random.default_rng(1).random((4, 300, 2)) < [0, 0.05]
    draws = save(path, X, diverging=diverging, lp=np.dstack([X + 1, X]))
    [problem] = summarise(draws).problems
    assert problem.code == "divergences" and problem.message.startswith(f"{diverging.sum()} divergences")
    np.testing.assert_array_equal(draws.stats["logp"], X)


def test_a_fill_value_is_no_divergence(path):
    save(path, X)
    gaps = xr.Dataset({"diverging": (AXES, GAPPY * 0)})
    encoding = {"diverging": {"dtype": "i1", "_FillValue": 127}}
    gaps.to_netcdf(path, "a", group="sample_stats", engine="h5netcdf", encoding=encoding)
    assert codes(read_draws([path])) == []


def test_an_approximation_fails(path):
    assert codes(save(path, X, lp=X, lp_approx=X)) == ["approximation"]


def test_one_selected_chain_and_variables_that_cannot_be_judged(path):
    data = xr.Dataset({"x": (AXES, X), "z": (AXES, X * 1j)}, {"chain": range(4)})
    draws = save(path, data.sel(chain=2))
    np.testing.assert_array_equal(draws.variables["x"], X[2:3])
    assert list(draws.variables) == ["x"] and "left out z" in draws.notes[0]


def test_what_cannot_be_read_is_refused(path):
    with pytest.raises(InputError, match="one value for each draw"):
        save(path, X, log_weight=np.dstack([X, X]))
    xr.Dataset({"x": (AXES, X)}).to_netcdf(path, engine="scipy")
    with pytest.raises(InputError, match="classic NetCDF"):
        read_draws([path])
