"""Dask, on a real scheduler with worker processes on loopback. Each mishap is set off by an event, not by the clock."""

import signal
import subprocess
import sys
import time
from contextlib import closing
from unittest import mock

import pytest

import mhcli
from mhcli.draws import read_draws
from mhcli.running import cluster, job, pacing, roster, worker
from mhcli.running.listener import Listener
from mhcli.spec import load_spec
from tests.running import loopback
from tests.running.kit import NORMAL, assert_same, write_spec

distributed = pytest.importorskip("distributed")
dask, psutil = pytest.importorskip("dask"), pytest.importorskip("psutil")
SPEC = NORMAL | {"chains": 21, "draws": 600}
IDLE = "no usable worker left"


class Script(Listener):
    """Takes each step, once and in order, when it hears the step's cue: a stage of the run, or part of a message."""

    def __init__(self, *steps):
        self.steps, self.heard = list(steps), []

    def note(self, text):
        self.heard.append(text)
        if self.steps and self.steps[0][0] in text:
            self.steps.pop(0)[1]()

    warn = note

    def progress(self, stage, done, total):
        self.note(f"<{stage}>")


def run(address, script, output=None):
    work = job.Job(load_spec(SPEC), output and str(output), scheduler=address)
    usual = pacing.Pace.chunk

    def chunk(*arguments):
        """The run crawls while a message is awaited, so as not to end first."""
        return 1 if script.steps and not script.steps[0][0].startswith("<") else usual(*arguments)

    try:
        with mock.patch.object(pacing.Pace, "chunk", chunk):
            return job.run_job(work, job.destination_of(work), script)
    finally:
        assert not script.steps, script.heard


@pytest.fixture(scope="module")
def expected():
    return mhcli.run(SPEC)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with closing(loopback.Cluster(tmp_path_factory.mktemp("cluster"))) as running:
        yield running


@pytest.fixture
def empty(shared):
    shared.kill(*shared.workers)
    with distributed.Client(shared.address, set_as_default=False) as client:
        while client.nthreads():
            time.sleep(0.02)
    return shared


@pytest.fixture
def staffed(shared):
    """With one sound worker. A test that adds any other removes it."""
    if not shared.workers:
        shared.add_worker()
    return shared


@pytest.fixture
def output(tmp_path):
    return tmp_path / "draws.npz"


def assert_resumes(output, expected, has_draws=True):
    assert not output.exists()
    if has_draws:
        assert 0 < read_draws([output]).draws < expected.draws
    script, work = Script(), job.Job(load_spec(SPEC), str(output), resume=True)
    assert_same(job.run_job(work, job.destination_of(work), script), expected)
    assert any(text.startswith("Going on from") for text in script.heard)


def test_a_users_function_travels_without_its_file(staffed, tmp_path, monkeypatch):
    (code := tmp_path / "mine.py").write_text("def f(x):\n    return -x * x if abs(x) < 40 else 1 / 0\n")
    spec = NORMAL | {"target": ["x ~ flat()", "logp += f(x)"], "functions": {"f": f"{code}:f"}, "chains": 3}
    with pytest.raises(mhcli.RunError, match="ZeroDivisionError"):
        mhcli.run(spec, allow_code=True, scheduler=staffed.address, proposal={"kind": "random_walk", "scale": 100})
    expected, connected = mhcli.run(spec, allow_code=True, threads=1), cluster.connected
    monkeypatch.setattr(cluster, "connected", lambda *arguments: code.unlink() or connected(*arguments))
    assert_same(mhcli.run(spec, allow_code=True, scheduler=staffed.address), expected)


def test_what_is_missing_is_named(staffed, monkeypatch):
    with pytest.raises(mhcli.InputError, match="--threads has no effect"):
        mhcli.run(NORMAL, scheduler=staffed.address, threads=2)
    with pytest.raises(mhcli.InputError, match="cannot reach a Dask scheduler"):
        mhcli.run(NORMAL, scheduler="nonsense://")
    monkeypatch.setattr(worker, "VERSION", "0.0")
    with pytest.raises(mhcli.InputError, match=r"needs mhcli 0\.0"):
        mhcli.run(NORMAL, scheduler=staffed.address)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(mhcli.InputError, match=r"mhcli\[dask\]"):
        mhcli.run(NORMAL, scheduler="local")


def test_a_task_that_fails_is_no_fault_of_mhcli(staffed, monkeypatch, output, expected):
    spoil = ("<burn-in>", lambda: monkeypatch.setattr(worker, "ENTRY", "1 / 0"))
    with pytest.raises(mhcli.RunError, match="the cluster failed: ZeroDivisionError"):
        run(staffed.address, Script(spoil), output)
    assert_resumes(output, expected, has_draws=False)


def test_a_late_worker_that_does_not_suit_is_left_out(staffed, expected):
    late = []
    script = Script(
        ("<burn-in>", lambda: late.append(staffed.add_worker(loopback.OTHER_MHCLI))),
        ("has mhcli 0.0, and needs", lambda: None),
    )
    try:
        assert_same(run(staffed.address, script), expected)
    finally:
        staffed.kill(*late)
    assert sum(late[0] in text for text in script.heard) == 1


def test_a_worker_refuses_a_task_that_reaches_it_before_its_check(staffed, monkeypatch):
    """It takes the address of a worker that has passed, as far as the run can tell."""

    def pretend(version):
        with distributed.Client(staffed.address, set_as_default=False) as client:
            client.run(exec, f"import mhcli.version; mhcli.version.VERSION = {version!r}", {})

    monkeypatch.setattr(roster, "GRACE_SECONDS", 0.2)
    try:
        with pytest.raises(mhcli.RunError, match=r"has mhcli 0\.0, and needs"):
            run(staffed.address, Script(("<sampling>", lambda: pretend("0.0"))))
    finally:
        pretend(mhcli.__version__)


def test_the_draws_equal_a_local_runs_though_workers_come_and_go(staffed, expected, output):
    (first,), so_far = staffed.workers, []

    def replace():
        so_far.append(read_draws([output]).draws)
        staffed.add_worker()

    script = Script(
        ("<burn-in>", lambda: staffed.add_worker(loopback.OTHER_DASK)),
        ("has Dask 1999.1.0", lambda: staffed.kill(first)),
        ("<sampling>", lambda: staffed.kill(*staffed.workers)),
        (IDLE, replace),
        ("has a worker again", lambda: None),
    )
    assert_same(run(staffed.address, script, output), expected)
    assert so_far[0] > 0


def test_one_signal_stops_a_run_that_has_lost_its_workers(staffed, expected, output):
    script = Script(
        ("<burn-in>", lambda: staffed.kill(*staffed.workers)), (IDLE, lambda: signal.raise_signal(signal.SIGINT))
    )
    # Tests that run in the background ignore Ctrl-C.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(staffed.address, script, output)
    finally:
        signal.signal(signal.SIGINT, before)
    assert_resumes(output, expected, has_draws=False)


def test_the_wait_for_workers_can_be_limited(empty):
    setting = "distributed.scheduler.no-workers-timeout"
    with dask.config.set({setting: "200ms"}), pytest.raises(mhcli.RunError, match=r"no worker for 0\.2 s"):
        run(empty.address, Script(("Waiting for the cluster's first worker", lambda: None)))
    with dask.config.set({setting: "soon"}), pytest.raises(mhcli.InputError, match="not a time"):
        run(empty.address, Script())


@pytest.mark.parametrize(
    ("flaw", "fault"),
    [
        (loopback.OTHER_PYTHON, r"has Python 3\.99, and needs Python 3\.\d+"),
        (loopback.NO_MHCLI, "has no mhcli"),
        (loopback.NO_LLVMLITE, "cannot load mhcli .*llvmlite"),
    ],
    ids=["python", "mhcli", "llvmlite"],
)
def test_a_first_worker_that_does_not_suit_is_refused(empty, flaw, fault):
    try:
        with pytest.raises(mhcli.InputError, match=f"the worker at tcp://127.0.0.1:\\d+ {fault}"):
            run(empty.address, Script(("first worker", lambda: empty.add_worker(flaw))))
    finally:
        empty.kill(*empty.workers)


def test_a_silent_scheduler_is_given_up(staffed, expected, output, monkeypatch):
    scheduler = psutil.Process(staffed.pids[staffed.address])

    def freeze():
        scheduler.suspend()
        monkeypatch.setattr(roster, "SLOW_SECONDS", 0.1)

    script = Script(
        ("<sampling>", freeze), ("does not answer", lambda: monkeypatch.setattr(roster, "SILENT_SECONDS", 0.2))
    )
    try:
        with pytest.raises(mhcli.RunError, match=r"no answer for 0\.2 s from the scheduler"):
            run(staffed.address, script, output)
    finally:
        scheduler.resume()
    assert_resumes(output, expected)


def test_a_worker_that_is_stuck_is_remarked_on(staffed, expected, monkeypatch):
    stuck, engines, build = psutil.Process(staffed.pids[staffed.workers[0]]), [], cluster.DaskEngine
    monkeypatch.setattr(cluster, "DaskEngine", lambda *arguments: engines.append(build(*arguments)) or engines[0])

    def freeze():
        stuck.suspend()
        engines[0].overdue_seconds = 0.1

    assert_same(run(staffed.address, Script(("<sampling>", freeze), ("slow, busy or stuck", stuck.resume))), expected)


# The command line, which waits for leave to go on once it has draws.
_HELD = """
import sys
from mhcli.cli import main, run_view
def progress(self, stage, done, total):
    if stage == "sampling" and done == 1:
        print(flush=True)
        sys.stdin.readline()
run_view.RunView.progress = progress
main.main()
"""


def held_command(address, output):
    arguments = ["run", write_spec(output.parent, SPEC), "-o", output, "--scheduler", address, "--quiet"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    process = subprocess.Popen([sys.executable, "-c", _HELD, *arguments], text=True, **pipes)
    assert process.stdout.readline(), process.communicate()[1]
    return process


@pytest.mark.skipif(sys.platform == "win32", reason="SIGTERM cannot be caught there")
def test_the_command_says_that_it_waits_and_obeys_the_first_sigterm(staffed, expected, output):
    with held_command(staffed.address, output) as process:
        staffed.kill(*staffed.workers)
        print(file=process.stdin, flush=True)
        warning = process.stderr.readline()
        process.terminate()
        rest = process.stderr.read()
    assert IDLE in warning and process.returncode == 143
    assert len(rest.splitlines()) == 1 and "--resume" in rest
    assert_resumes(output, expected)


def test_a_lost_scheduler_ends_the_command_in_three_lines(tmp_path, expected, output):
    with closing(loopback.Cluster(tmp_path)) as own:
        own.add_worker()
        with held_command(own.address, output) as process:
            own.kill(own.address)
            saved, error, hint = process.communicate("\n")[1].splitlines()
    assert process.returncode == 3 and "--resume" in saved and "Start it again" in hint
    assert error == f"error: --scheduler: lost the connection to the scheduler at {own.address}"
    assert_resumes(output, expected)


def test_a_local_cluster_is_started_on_request(expected):
    assert_same(mhcli.run(SPEC, scheduler="local", threads=1), expected)
