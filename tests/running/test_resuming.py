"""Runs that are stopped, killed, changed or damaged, and then resumed."""

import json
import os
import random
import shutil
import signal
import time
import warnings
from pathlib import Path

import numpy as np
import pytest

import mhcli
from mhcli import system
from mhcli.draws import read_draws, write_draws
from mhcli.running import job, pacing, saved_state, store
from mhcli.running.destination import Destination
from tests.running.kit import HIERARCHY, NORMAL, assert_same, eager_run, run_until_stopped, write_spec
from tests.system.processes import STATUSES, WINDOWS, stop

FORMAT_1 = Path(__file__).with_name("format_1")


@pytest.fixture(scope="module")
def unbroken():
    return mhcli.run(HIERARCHY)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    mhcli.run(HIERARCHY, draws=100, output=(path := tmp_path_factory.mktemp("finished") / "draws.npz"))
    return path


@pytest.fixture
def output(tmp_path):
    return tmp_path / "draws.npz"


def test_a_run_killed_at_random_moments_ends_with_the_same_draws(tmp_path, output):
    long = NORMAL | {"chains": 5, "burn_in": 2_000_000, "draws": 5000, "thin": 1000}
    spec, chance, statuses = write_spec(tmp_path, long), random.Random(), []
    asked = "interrupt" if WINDOWS else "terminate"
    stops = [("burn-in", "kill"), ("burn-in", asked), ("sampling", "interrupt"), ("sampling", "kill")]
    for stage, how in stops:
        with eager_run(spec, "-o", output, "--resume") as process:
            next((line for line in process.stdout if line.strip() in (stage, "sampling")), None)
            time.sleep(chance.uniform(0, 0.03))
            stop(process, how)
            errors = process.communicate()[1]
        assert process.returncode in (0, STATUSES[how]), errors
        assert "Traceback" not in errors
        statuses.append(process.returncode)
    assert any(statuses)
    assert_same(mhcli.run(long, output=output, resume=True), mhcli.run(long))
    assert sorted(os.listdir(tmp_path)) == ["draws.npz", "spec.yaml"]


@pytest.mark.parametrize("how", ["interrupt", "terminate"])
def test_a_run_that_is_asked_to_stop_saves_itself(how, tmp_path, output):
    with eager_run(write_spec(tmp_path, NORMAL, draws=10**6, thin=10**5), "-o", output) as process:
        assert "sampling\n" in process.stdout
        try:
            stop(process, how)
            errors = process.communicate(timeout=300)[1]
        finally:
            process.kill()
    assert process.returncode == STATUSES[how] and "The run so far is saved" in errors
    assert sorted(os.listdir(tmp_path)) == ["draws.npz.checkpoint", "spec.yaml"]


def test_a_full_disk_spares_the_earlier_result_and_can_be_resumed(tmp_path, output, finished, unbroken):
    resource = pytest.importorskip("resource", reason="Windows cannot limit the size of a process's files")

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))

    shutil.copy(finished, output)
    with eager_run(write_spec(tmp_path, HIERARCHY), "-o", output, preexec_fn=limit_files) as process:
        errors = process.communicate()[1]
    assert process.returncode == 3 and "cannot write" in errors and "Traceback" not in errors
    assert output.read_bytes() == finished.read_bytes()
    assert_same(mhcli.run(HIERARCHY, output=output, resume=True), unbroken)


def test_a_write_that_fails_is_never_counted_by_a_checkpoint(output, unbroken, monkeypatch):
    monkeypatch.setattr(store, "BUFFER_BYTES", 3000)
    run_until_stopped(HIERARCHY, output, "sampling", 50)
    with monkeypatch.context() as patch:

        def no_space(*_):
            raise OSError(28, "No space left on device")

        patch.setattr(system, "write_at", no_space)
        with pytest.raises(mhcli.RunError, match="No space left"):
            mhcli.run(HIERARCHY, output=output, resume=True)
    assert_same(mhcli.run(HIERARCHY, output=output, resume=True), unbroken)


@pytest.mark.parametrize("name", ["draws.npz", "draws.csv"])
def test_the_draws_so_far_can_be_read_and_the_run_finished(name, tmp_path, unbroken):
    run_until_stopped(HIERARCHY, output := tmp_path / name, "burn-in", 150)
    with pytest.raises(mhcli.InputError, match="no draws yet"):
        read_draws([output])
    run_until_stopped(HIERARCHY, output, "sampling", 20)
    so_far = read_draws([output])
    assert_same(so_far, unbroken.sliced(slice(so_far.draws)))
    assert "interrupted" in [each.code for each in mhcli.diagnose(output).warnings]
    assert mhcli.run(HIERARCHY, output=output, resume=True).blocks == unbroken.blocks
    assert_same(read_draws([output]), unbroken)


def test_auto_tempering_and_until_resume_exactly(output):
    spec = NORMAL | {"proposal": "auto", "burn_in": "auto", "temperatures": 2, "until": {"ess": 9000}}
    for stage, done in [("burn-in", 700), ("sampling", 201)]:
        run_until_stopped(spec, output, stage, done)
    assert_same(mhcli.run(spec, output=output, resume=True), mhcli.run(spec))


def test_a_signal_waits_for_the_end_of_a_chunk():
    reached = []
    with pytest.raises(KeyboardInterrupt), pacing.uninterrupted():
        signal.raise_signal(signal.SIGINT)
        reached.append("the end")
    assert reached and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_finished_run_is_extended_with_its_own_seed(output, finished, unbroken):
    shutil.copy(finished, output)
    assert_same(mhcli.run(HIERARCHY, seed=None, output=output, resume=True), unbroken)
    assert_same(mhcli.run(HIERARCHY, output=output, resume=True), unbroken)
    assert_same(read_draws([output]), unbroken)


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"target": ["mu ~ normal(0, 6)", *HIERARCHY["target"][1:]]}, r"now has 'mu ~ normal\(0, 6\)'"),
        ({"data": HIERARCHY["data"] | {"y": [28.0, 8, -4, 7]}}, "'y' had -3 where it now has -4"),
        ({"blocks": [{"update": "k", "proposal": "random_walk", "repeat": 2}]}, "blocks.0.repeat was 1, and is now 2"),
        ({"chains": 6}, "chains was 5"),
        ({"seed": 12}, "seed was 11"),
        ({"draws": 99}, "100 draws already"),
    ],
)
def test_a_change_is_refused_by_name(keys, named, finished):
    with pytest.raises(mhcli.InputError, match=named):
        mhcli.run(HIERARCHY | keys, output=finished, resume=True)


def test_two_runs_cannot_share_an_output(tmp_path, output):
    with Destination(str(output)).locked():
        with pytest.raises(mhcli.InputError, match="another run"):
            mhcli.run(NORMAL, output=output)
        with eager_run(write_spec(tmp_path, NORMAL), "-o", output) as process:
            assert "another run" in process.communicate()[1] and process.returncode == 2


def test_forgetting_resume_does_not_discard_a_long_run(output, monkeypatch):
    run_until_stopped(NORMAL, output, "sampling", 1)
    monkeypatch.setattr(job, "PROTECTED_SECONDS", 0)
    with pytest.raises(mhcli.InputError, match="--resume"):
        mhcli.run(NORMAL, output=output)


def set_progress(**fields):
    def damage(extras):
        record = json.loads(str(extras["_state/record"]))
        record["progress"] |= fields
        extras["_state/record"] = np.array(json.dumps(record))

    return damage


def set_array(name, change):
    return lambda extras: extras.update({f"_state/{name}": change(extras[f"_state/{name}"])})


@pytest.mark.parametrize(
    "damage",
    [
        set_array("values", lambda values: values[:, :, :-1]),
        set_array("values", lambda values: values.astype(np.float32)),
        set_array("values", lambda values: values + (np.arange(values.shape[2]) == 1)),
        set_array("values", lambda values: values * 1.01),
        set_array("streams", np.zeros_like),
        set_array("shared", lambda shared: shared * np.nan),
        set_array("record", lambda _: np.array("[")),
        set_progress(scheme=3),
        set_progress(sweeps=0),
        set_progress(
            standings=[
                {"scheme": 7, "ess_rate": 1, "cost": 1, "trouble": "", "are_apart": False, "work": 1, "has_room": True}
            ],
            scheme=7,
        ),
        set_progress(sampled=-1),
        set_progress(length=5, done=9),
    ],
)
def test_a_damaged_state_is_refused(damage, finished, output):
    draws = read_draws([finished])
    damage(draws.extras)
    write_draws(draws, output)
    with pytest.raises(mhcli.InputError, match="saved state is damaged"):
        mhcli.run(HIERARCHY, output=output, resume=True)


def test_a_checkpoint_that_is_cut_short_is_refused(output):
    run_until_stopped(NORMAL, output, "sampling", 1)
    os.truncate(next(Path(f"{output}.checkpoint").glob("*.spool")), 100)
    with pytest.raises(mhcli.InputError, match="checkpoint is damaged"):
        mhcli.run(NORMAL, output=output, resume=True)


def test_another_layout_goes_on_from_the_named_parameters(output, finished, monkeypatch):
    shutil.copy(finished, output)
    monkeypatch.setattr(saved_state, "VERSION", "99")
    run_until_stopped(HIERARCHY, output, "burn-in", 100)
    assert read_draws([f"{output}.checkpoint"]).draws == 100
    monkeypatch.setattr(saved_state, "VERSION", "100")
    with pytest.warns(UserWarning, match="valid, but not those of an unbroken run"):
        draws = mhcli.run(HIERARCHY, draws=3000, output=output, resume=True)
    assert_same(draws.sliced(slice(100)), read_draws([finished]))
    new, fresh = (mhcli.diagnose(each).variables["k"] for each in (draws, mhcli.run(HIERARCHY, draws=3000, seed=5)))
    assert abs(new["mean"] - fresh["mean"]) < 5 * np.hypot(new["mcse_mean"], fresh["mcse_mean"])


@pytest.mark.parametrize("name", ["finished.npz", "unfinished.npz"])
def test_files_of_format_1_open_and_resume(name, tmp_path):
    """These files are never to be written again: they stand for those that users have kept."""
    folder = shutil.copytree(FORMAT_1, tmp_path / "copy")
    kept = read_draws([folder / name])
    assert kept.meta["format"] == 1 and kept.labels["a"] == [["north", "south"]] and 0 < kept.draws <= 40
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Another version")
        draws = mhcli.run(folder / "spec.yaml", draws=2000, output=folder / name, resume=True)
    for variable, array in kept.variables.items():
        assert np.array_equal(draws.variables[variable][:, : kept.draws], array)
    summary = mhcli.diagnose(folder / name)
    for element, mean in {"a[north]": 1.0, "a[south]": -1.0, "k": 2.0}.items():
        assert abs(summary.variables[element]["mean"] - mean) < 5 * summary.variables[element]["mcse_mean"]
