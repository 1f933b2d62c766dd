"""Cobaya's and GetDist's chains: their roots and their temperatures. The posterior of `a` is a standard normal."""

import gzip

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mhcli.diagnostics.summary import summarise
from mhcli.draws import read_draws, write_draws
from mhcli.errors import InputError

NAMES = ["weight", "minuslogpost", "a", "minuslogprior", "minuslogprior__0", "chi2", "chi2__g"]


def chain(temperature, seed=0, size=4000, least_chi2=1000.0):
    rng = np.random.default_rng(seed)
    a, prior = rng.normal(0, np.sqrt(temperature), size), np.full(size, np.log(60))
    chi2 = least_chi2 + a**2
    return np.column_stack([rng.integers(1, 4, size), (prior + chi2 / 2) / temperature, a, prior, prior, chi2, chi2])


def save(path, rows, form="%.8g"):
    np.savetxt(path, rows, form, header=" ".join(NAMES[: rows.shape[1]]))
    return path


def assert_standard_normal(draws):
    summary = summarise(draws)
    found = summary.variables["a"]
    assert list(summary.variables) == ["a"] and summary.converged
    assert [found[key] for key in ("mean", "sd")] == pytest.approx([0, 1], abs=0.05)
    assert found["upper"] == pytest.approx(stats.norm.ppf(0.975), abs=0.1)


@pytest.mark.parametrize(
    ("temperature", "least_chi2", "form"),
    [(4, 0, "%.8g"), (4 / 3, 20_000, "%.8g"), (2.5, 1000, "%.6g"), (4, -2 * np.log(60) - 4, "%.8g"), (0.8, 0, "%.8g")],
)
def test_the_columns_give_the_temperature_away(tmp_path, temperature, least_chi2, form):
    paths = [save(tmp_path / f"c.{k}.txt", chain(temperature, k, least_chi2=least_chi2), form) for k in range(4)]
    assert_standard_normal(draws := read_draws(paths))
    assert f"temperature of {temperature:g}" in draws.notes[0]


def test_weights_and_density_are_those_of_the_posterior(tmp_path):
    rows = chain(4)
    rows[:, 0] = np.random.default_rng(1).uniform(0.5, 2, len(rows))
    draws = read_draws([save(tmp_path / "c.1.txt", rows, "%.15g")])
    a = rows[:, 2]
    assert np.ptp(draws.stats["log_weight"] - np.log(rows[:, 0] * stats.norm.pdf(a) / stats.norm.pdf(a, 0, 2))) < 1e-9
    assert np.ptp(draws.stats["logp"] - stats.norm.logpdf(a)) < 1e-9


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("c.updated.yaml", "likelihood:\n  g: !!python/name:m.f ''\nsampler:\n  mcmc:\n    temperature: 4\n"),
        ("c.updated.yaml", "params: {temperature: 300}\nsampler: {mcmc: {temperature: 4.0e0}}"),
        ("c.properties.ini", "sampler=mcmc\r\ntemperature=4\r\n"),
        ("c.inputparams", "redo_temp = 1\ntemperature = 4.000000\n"),
    ],
)
def test_the_settings_give_it_where_the_columns_cannot(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert_standard_normal(read_draws([save(tmp_path / f"c.{k}.txt", chain(4, k)[:, :3]) for k in range(3)]))


@pytest.mark.parametrize(
    ("text", "width"),
    [
        ("sampler: {mcmc: {temperature: 1}}", 7),
        ("sampler: {mcmc: {temperature: null}}", 3),
        ("params: {temperature: 300}\nsampler: {mcmc: null}", 3),
        ("sampler: {mcmc: {temperature: 4}}\npost: {suffix: x}", 3),
        ("sampler: {mcmc: {temperature: 4}}", 7),
    ],
)
def test_a_chain_that_is_not_hot_gets_no_weights(tmp_path, text, width):
    (tmp_path / "c.updated.yaml").write_text(text)
    draws = read_draws([save(tmp_path / "c.1.txt", chain(1)[:, :width])])
    assert "log_weight" not in draws.stats
    assert ("columns show 1" in draws.notes[0]) == text.endswith("4}}")


@pytest.mark.parametrize("least_chi2", [0, 1e3, 1e6])
def test_a_likelihood_added_later_is_no_temperature(tmp_path, least_chi2):
    rows = chain(1, least_chi2=least_chi2)
    added = (rows[:, 2] - 1) ** 2 / 2
    rows[:, 0], rows[:, 1] = np.exp(-added), rows[:, 1] + added
    found = summarise(read_draws([save(tmp_path / "c.1.txt", rows)])).variables["a"]
    assert (found["mean"], found["sd"]) == pytest.approx((0.5, 0.5**0.5), abs=0.04)


def test_a_chain_too_hot_to_reweight_fails(tmp_path):
    summary = summarise(read_draws([save(tmp_path / "c.1.txt", chain(1e6))]))
    assert any(each.code == "pareto_k" and "temperature" in each.message for each in summary.problems)


@pytest.mark.parametrize("ending", ["npz", "csv", "nc"])
def test_an_export_keeps_the_weights(tmp_path, ending):
    write_draws(read_draws([save(tmp_path / "c.1.txt", chain(4))]), tmp_path / f"d.{ending}")
    assert_standard_normal(read_draws([tmp_path / f"d.{ending}"]))


def test_chains_at_two_temperatures_are_not_pooled(tmp_path):
    with pytest.raises(InputError, match=r"b\.txt: .* temperature of 2, and those at 4"):
        read_draws([save(tmp_path / "a.txt", chain(4)), save(tmp_path / "b.txt", chain(2))])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("c.updated.yaml", "sampler: {mcmc: {temperature: -1}}", "cannot be '-1'"),
        ("c.updated.yaml", "a: 1\nb: temperature: 4\n", r"yaml:2: this is not valid YAML"),
        ("c.properties.ini", "temperature = hot", "ini: a temperature cannot be 'hot'"),
        ("c.paramnames", "\n", "paramnames: .* is empty"),
    ],
)
def test_bad_side_files(tmp_path, name, text, message):
    np.savetxt(tmp_path / "c_1.txt", chain(1, size=5)[:, :3])
    (tmp_path / "c.paramnames").write_text("a\n")
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_draws([tmp_path / "c_1.txt"])


@pytest.mark.parametrize(
    ("name", "root"),
    [
        ("survey_2018.txt", "survey_2018"),
        ("survey_2018_2.txt", "survey_2018"),
        ("v1.2.txt", "v1.2"),
        ("v1.2.3.txt", "v1.2"),
        ("2020-01-01_10000__1.txt", "2020-01-01_10000_"),
        ("1.txt", ""),
        ("survey_2018.txt.gz", "survey_2018"),
    ],
)
def test_a_root_may_end_in_digits(tmp_path, name, root):
    rows = chain(1)[:, :3]
    rows[:, 0] = np.exp(rows[:, 2] / 2)
    np.savetxt(tmp_path / name, rows)
    (tmp_path / "survey.paramnames").write_text("another_run\n")
    if name.endswith(".gz"):
        (tmp_path / f"{root}.paramnames.gz").write_bytes(gzip.compress(b"h  H_0\n"))
    else:
        (tmp_path / f"{root}.paramnames").write_text("h  H_0\n")
    found = summarise(read_draws([tmp_path / name])).variables["h"]
    assert found["mean"] == pytest.approx(np.average(rows[:, 2], weights=rows[:, 0]))


def test_a_chain_without_its_names_says_what_it_lacks(tmp_path):
    np.savetxt(tmp_path / "c_1.txt", chain(1, size=5))
    assert ".paramnames" in read_draws([tmp_path / "c_1.txt"]).notes[1]


@pytest.mark.parametrize("form", ["csv", "tabs", "semicolons", "xlsx", "capitals", "cat"])
def test_chains_saved_again_in_one_file(tmp_path, form):
    chains = [chain(4, k, size=50) for k in range(2)]
    paths = [save(tmp_path / f"c.{k}.txt", rows, "%.17g") for k, rows in enumerate(chains)]
    frame = pd.concat(pd.DataFrame(rows, columns=NAMES).assign(chain=k) for k, rows in enumerate(chains))
    path = tmp_path / f"all.{form}"
    if form == "cat":
        path.write_text("".join(each.read_text() for each in paths))
    elif form == "xlsx":
        frame.to_excel(path)
    elif form == "capitals":
        frame.rename(columns=lambda name: name if name == "a" else name.title()).to_csv(path)
    else:
        frame.to_csv(path, **{"tabs": {"sep": "\t"}, "semicolons": {"sep": ";", "decimal": ","}}.get(form, {}))
    draws, length = read_draws([path]), int(min(rows[:, 0].sum() for rows in chains))
    a = np.array([np.repeat(rows[:, 2], rows[:, 0].astype(int))[:length] for rows in chains])
    assert list(draws.variables) == ["a"] and np.ptp(draws.stats["log_weight"] + 3 * a**2 / 8) < 1e-9
    np.testing.assert_allclose(draws.variables["a"], a)
