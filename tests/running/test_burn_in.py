"""`save_burn_in` stores what the chains did, and changes nothing else."""

import numpy as np
import pytest

import mhcli
from mhcli import limits
from mhcli.draws import read_draws, select
from mhcli.errors import InputError, RunError
from mhcli.sampling import warmup
from tests.running.kit import HIERARCHY, NORMAL, assert_same, run_until_stopped

SAVING = HIERARCHY | {"save_burn_in": True}


def test_the_burn_in_is_the_first_part_of_a_longer_run(monkeypatch):
    monkeypatch.setattr(warmup, "_RECORDED_NUMBERS", 700)
    target = ["x ~ normal(0, 1)", "k ~ poisson(3)", "total = x + k"]
    spec = {"target": target, "proposal": {"kind": "random_walk", "scale": 1}, "init": {"x": 9, "k": 2}, "seed": 1}
    whole = mhcli.run(spec, burn_in=0, draws=310)
    parted = mhcli.run(spec, burn_in=300, draws=2, thin=5, save_burn_in=True)
    for name, start in (("x", 9), ("k", 2), ("total", 11)):
        stored = parted.extras[f"_burn_in/{name}"]
        assert stored.dtype == whole.variables[name].dtype and (stored[:, 0] == start).all()
        np.testing.assert_array_equal(stored[:, 1:], whole.variables[name][:, :300])
        np.testing.assert_array_equal(parted.variables[name], whole.variables[name][:, 304::5])


@pytest.mark.parametrize(
    "keys", [{}, {"proposal": "auto", "burn_in": "auto"}, {"temperatures": 2, "log_tilt": "mu / 9"}]
)
def test_tuning_and_draws_are_as_without_it(keys):
    plain, saved = mhcli.run(HIERARCHY | keys), mhcli.run(SAVING | keys)
    assert_same(plain, saved)
    assert saved.burn_in.draws == saved.meta["burn_in"] + 1 and plain.burn_in is None
    assert mhcli.diagnose(saved).to_csv() == mhcli.diagnose(plain).to_csv()


@pytest.mark.parametrize("stage", ["burn-in", "sampling"])
def test_it_survives_a_stop_and_an_extension(stage, tmp_path):
    run_until_stopped(SAVING, output := tmp_path / "draws.npz", stage, 50)
    mhcli.run(SAVING, output=output, resume=True)
    mhcli.run(SAVING, output=output, resume=True, draws=350)
    np.testing.assert_equal(read_draws([output]).burn_in.variables, mhcli.run(SAVING).burn_in.variables)


def test_it_follows_the_chains_and_is_dropped_where_the_draws_no_longer_follow_it(tmp_path):
    runs = [mhcli.run(SAVING, seed=seed, output=tmp_path / f"{seed}.npz") for seed in (1, 2)]
    joined = read_draws([tmp_path / "1.npz", tmp_path / "2.npz"])
    part = select(joined.sliced(slice(10), [6]), ["theta[2]"]).burn_in
    np.testing.assert_array_equal(part.variables["theta"][0, :, 0], runs[1].burn_in.variables["theta"][1, :, 2])
    assert joined.after(1).burn_in is None and joined.sliced(slice(None, None, 2)).burn_in is None


def test_what_cannot_be_stored_is_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="no place for the burn-in"):
        mhcli.run(NORMAL, save_burn_in=True, output=tmp_path / "draws.csv")
    monkeypatch.setattr(limits, "BURN_IN_BYTES", 5000)
    for burn_in, error in ((200, InputError), ("auto", RunError)):
        with pytest.raises(error, match="pass the limit"):
            mhcli.run(NORMAL, save_burn_in=True, burn_in=burn_in)
