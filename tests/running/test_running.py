"""What a run produces, however it is cut up, and when `until` ends it."""

import errno
import json
import mmap
import multiprocessing
import os
import zipfile

import numpy as np
import pytest

import mhcli
from mhcli import limits, system
from mhcli.draws import Draws, read_draws
from mhcli.model import python_functions
from mhcli.running import job, model_of, pacing, spool, store
from mhcli.running.destination import Destination
from mhcli.running.listener import Listener
from mhcli.sampling.engine import LocalEngine
from mhcli.spec import load_spec
from tests.running.kit import HIERARCHY, NORMAL, StopAt, assert_same
from tests.system.processes import WINE

FUNCTIONS = """
def log_likelihood(mu, y):
    return -0.5 * ((y - mu) ** 2).sum()

def brittle(mu):
    if mu > 3:
        raise ValueError("too far")
    return 0.0
"""


@pytest.mark.parametrize("chains", [1, 7, 4096])
def test_draws_depend_on_neither_threads_lanes_chunks_nor_buffers(chains, monkeypatch, tmp_path):
    expected = mhcli.run(NORMAL, chains=chains, threads=1)
    assert expected.variables["x"].shape == (chains, 200)
    monkeypatch.setattr(job, "LocalEngine", lambda threads: LocalEngine(threads, lanes=2))
    monkeypatch.setattr(pacing, "CHUNK_SECONDS", 0.001)
    monkeypatch.setattr(store, "BUFFER_BYTES", 200 * chains)
    assert_same(mhcli.run(NORMAL, chains=chains, threads=3, output=tmp_path / "draws.npz"), expected)
    assert_same(read_draws([tmp_path / "draws.npz"]), expected)
    assert os.listdir(tmp_path) == ["draws.npz"]


@pytest.mark.parametrize("name", ["draws.npz", "draws.csv", None])
def test_a_spooled_run_equals_one_held_in_memory(name, monkeypatch, tmp_path):
    expected = mhcli.run(HIERARCHY)
    assert expected.variables["k"].dtype == np.int64
    monkeypatch.setattr(store, "BUFFER_BYTES", 3000)
    found = mhcli.run(HIERARCHY, output=name and tmp_path / name)
    assert_same(read_draws([tmp_path / name]) if name else found, expected)
    if name == "draws.npz":
        # Plain NumPy verifies the checksums that were added to the spool.
        with np.load(tmp_path / name) as file:
            assert np.array_equal(file["theta"], expected.variables["theta"])
            assert json.loads(str(file["_meta"]))["seed"] == 11 and file["_data/y"].tolist() == [28, 8, -3, 7]


@pytest.mark.parametrize("fate", ["unbroken", "resumed", "refused"])
def test_draws_that_go_past_the_cache_make_the_same_file(fate, monkeypatch, tmp_path):
    spec, output, write = HIERARCHY | {"draws": 7001, "thin": 1}, tmp_path / "draws.npz", system.write_at
    monkeypatch.setattr(store, "DIRECT_FROM_BYTES", 0)
    monkeypatch.setattr(store, "BUFFER_BYTES", 200_000)
    monkeypatch.setattr(store, "_DIRECT_WRITE", 20_000)
    monkeypatch.setattr(spool, "_STAGE_BYTES", 2 * mmap.PAGESIZE)

    def refusing_direct_writes(descriptor, content, offset):
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & getattr(os, "O_DIRECT", 0):
            raise OSError(errno.EINVAL, "Invalid argument")
        return write(descriptor, content, offset)

    if fate == "refused":
        fcntl = pytest.importorskip("fcntl", reason="Windows has no direct writes to refuse")
        monkeypatch.setattr(system, "write_at", refusing_direct_writes)
    unread = job.Job(load_spec(spec), str(output), resume=True)
    if fate == "resumed":
        with pytest.raises(KeyboardInterrupt):
            job.run_job(unread, job.destination_of(unread, is_read=False), StopAt("sampling", 3000))
    job.run_job(unread, job.destination_of(unread, is_read=False), Listener())
    with zipfile.ZipFile(output) as archive:
        assert archive.testzip() is None
    assert_same(read_draws([output]), mhcli.run(spec))


@pytest.mark.parametrize("name", ["draws.npz", "draws.csv"])
def test_a_kept_name_with_an_underscore_reads_back_as_a_variable(name, tmp_path):
    spec = NORMAL | {"target": ["_x ~ normal(0, 1)", "_logp = 2 * _x"], "keep": ["_x", "_logp"]}
    draws = mhcli.run(spec, output=tmp_path / name)
    assert list(draws.variables) == ["_x", "_logp"]
    assert_same(read_draws([tmp_path / name]), draws)


def test_the_model_comes_back_from_its_draws(tmp_path):
    mhcli.run(HIERARCHY, output=tmp_path / "draws.npz")
    model = model_of(read_draws([tmp_path / "draws.npz"]), "draws.npz")
    assert len(model.parameters) == 7 and model.used_data["s"].tolist() == [15, 10, 16, 11]
    with pytest.raises(mhcli.InputError, match="which model"):
        model_of(Draws({"x": np.zeros((2, 9))}), "other.npz")


def test_until_goes_on_to_its_goals_and_the_seed_fixes_where(monkeypatch):
    draws = mhcli.run(NORMAL, until={"ess": 3000, "rhat": 1.005})
    row = (summary := mhcli.diagnose(draws)).variables["x"]
    assert min(row["ess_bulk"], row["ess_tail"]) >= 3000 and row["rhat"] <= 1.005 and 200 < draws.draws < 8000
    assert summary.to_json()["until"]["met"]
    monkeypatch.setattr(store, "BUFFER_BYTES", 5000)
    assert_same(mhcli.run(NORMAL, until={"ess": 3000, "rhat": 1.005, "seconds": 1e4}), draws)
    assert_same(mhcli.run(NORMAL, draws=draws.draws), draws)


def test_chains_that_never_move_do_not_meet_goals():
    stuck = {"kind": "random_walk", "scale": 1e30}
    with pytest.warns(UserWarning, match="Nothing that is stored varies"):
        assert not mhcli.run(NORMAL, proposal=stuck, init={"x": 0}, until={"ess": 100}).meta["until"]["met"]


def test_a_chunks_fixed_cost_does_not_pin_it_to_one_iteration():
    pace = pacing.Pace(0.15, 0)
    for _ in range(20):
        count = pace.chunk("sampling", float("inf"))
        pace.record(count, 0.2 + 0.001 * count)
    assert 300 < count < 500


@pytest.fixture
def tick(monkeypatch):
    """A clock that gains a second with each chunk of sampling or burn-in."""
    from mhcli.running.loop import Run

    chunks, record = [], pacing.Pace.record
    monkeypatch.setattr(pacing.Pace, "record", lambda pace, count, _: (chunks.append(count), record(pace, count, 1e-3)))
    monkeypatch.setattr(pacing, "CHUNK_SECONDS", 5e-4)
    monkeypatch.setattr(Run, "seconds", property(lambda run: float(len(chunks))))
    return chunks


def test_a_run_that_the_time_cuts_short_says_so_and_keeps_its_draws(tick, tmp_path):
    with pytest.warns(UserWarning, match=r"time \(18 s\) ran out.*least ESS"):
        draws = mhcli.run(NORMAL, until={"ess": 1e9, "seconds": 18}, draws=10**12, output=tmp_path / "draws.npz")
    summary = mhcli.diagnose(tmp_path / "draws.npz").to_json()
    assert summary["until"]["ended_by"] == "time" and not summary["until"]["met"]
    assert [each["code"] for each in summary["warnings"]].count("timed_out") == 1
    assert_same(mhcli.run(NORMAL, draws=draws.draws), draws)


def test_seconds_alone_are_all_used(tick):
    draws = mhcli.run(NORMAL, until={"seconds": 20}, draws=5)
    assert len(tick) == 20 and draws.draws > 5 and draws.meta["until"]["met"] and not draws.meta["timed_out"]


def test_time_that_runs_out_in_burn_in_leaves_a_checkpoint(tick, tmp_path):
    with pytest.raises(mhcli.RunError, match="during burn-in"):
        mhcli.run(NORMAL, until={"seconds": 2}, output=tmp_path / "draws.npz")
    assert_same(mhcli.run(NORMAL, output=tmp_path / "draws.npz", resume=True), mhcli.run(NORMAL))


def test_the_output_has_limits(monkeypatch):
    with pytest.raises(mhcli.InputError, match="past the limit"):
        mhcli.run(NORMAL, draws=10**12)
    monkeypatch.setattr(limits, "OUTPUT_BYTES", 1000 * 8 * 16)
    with pytest.warns(UserWarning, match="room for the output"):
        assert mhcli.run(NORMAL, until={"ess": 1e9}).draws == 1000
    monkeypatch.setattr(Destination, "free_bytes", lambda self: 5000)
    with pytest.raises(mhcli.InputError, match=r"need 25\.0 KiB of disk, and 4\.9 KiB is free"):
        mhcli.run(NORMAL)


def test_a_users_function_end_to_end(tmp_path):
    (code := tmp_path / "mine.py").write_text(FUNCTIONS)
    spec = NORMAL | {
        "data": {"y": [1.0, 2.0, 3.0]},
        "target": ["mu ~ normal(0, 1)", "logp += mine(mu, y)"],
        "functions": {"mine": f"{code}:log_likelihood"},
        "chains": 2,
        "output": str(tmp_path / "draws.npz"),
    }
    with pytest.raises(mhcli.InputError, match="allow-code"):
        mhcli.run(spec)
    row = mhcli.diagnose(mhcli.run(spec, allow_code=True, draws=500)).variables["mu"]
    assert abs(row["mean"] - 1.5) < 5 * row["mcse_mean"] and abs(row["sd"] - 0.5) < 5 * row["mcse_sd"]
    code.write_text(FUNCTIONS.replace("0.5", "0.25"))
    with pytest.raises(mhcli.InputError, match="the function 'mine'"):
        mhcli.run(spec, allow_code=True, draws=600, resume=True)
    before = (tmp_path / "draws.npz").read_bytes()
    failing = {"target": ["mu ~ normal(0, 1)", "logp += mine(mu)"], "functions": {"mine": f"{code}:brittle"}}
    with pytest.raises(mhcli.RunError, match=r"(?s)brittle\(.*too far"):
        mhcli.run(spec | failing, allow_code=True, data=None, draws=5000)
    assert (tmp_path / "draws.npz").read_bytes() == before


@pytest.mark.skipif(WINE, reason="Python's own pool of processes hangs under Wine")
def test_a_slow_function_gives_the_same_draws_in_processes_that_are_not_forks(tmp_path, monkeypatch):
    (code := tmp_path / "mine.py").write_text(FUNCTIONS)
    target, functions = ["mu ~ normal(0, 1)", "logp += mine(mu, y)"], {"mine": f"{code}:log_likelihood"}
    spec = NORMAL | {"data": {"y": [1.0]}, "target": target, "functions": functions, "chains": 2, "draws": 20}
    expected, asked, spawn = mhcli.run(spec, allow_code=True, threads=1), [], multiprocessing.get_context("spawn")
    monkeypatch.setattr(multiprocessing, "get_context", lambda method: asked.append(method) or spawn)
    monkeypatch.setattr(python_functions, "_SLOW_SECONDS", 0)
    assert_same(mhcli.run(spec, allow_code=True, threads=2), expected)
    assert asked
