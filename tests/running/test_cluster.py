"""Dask, on a real scheduler with worker processes on loopback."""

import os
import signal
import sys

import pytest

import mhcli
from mhcli.running import cluster
from tests.running.kit import NORMAL, assert_same

pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def address():
    with cluster.local_cluster(2) as running:
        yield running


def test_a_users_function_travels_without_its_file(address, tmp_path, monkeypatch):
    (code := tmp_path / "mine.py").write_text("def f(x):\n    return -x * x if abs(x) < 40 else 1 / 0\n")
    spec = NORMAL | {"target": ["x ~ flat()", "logp += f(x)"], "functions": {"f": f"{code}:f"}, "chains": 3}
    with pytest.raises(mhcli.RunError, match="ZeroDivisionError"):
        mhcli.run(spec, allow_code=True, scheduler=address, proposal={"kind": "random_walk", "scale": 100})
    expected, check = mhcli.run(spec, allow_code=True), cluster._check_workers
    monkeypatch.setattr(cluster, "_check_workers", lambda *arguments: (code.unlink(), check(*arguments)))
    assert_same(mhcli.run(spec, allow_code=True, scheduler=address), expected)


def test_the_draws_equal_a_local_runs_though_a_worker_is_killed(address, monkeypatch):
    calls, advance = [], cluster.DaskEngine.advance

    def killing(engine, *arguments):
        calls.append(engine)
        if len(calls) == 4:
            os.kill(min(engine._client.run(os.getpid).values()), signal.SIGKILL)
        advance(engine, *arguments)

    monkeypatch.setattr(cluster.DaskEngine, "advance", killing)
    assert_same(mhcli.run(NORMAL, chains=21, scheduler=address), mhcli.run(NORMAL, chains=21))
    assert len(calls) > 4


def test_a_local_cluster_is_started_on_request():
    assert_same(mhcli.run(NORMAL, scheduler="local", threads=1), mhcli.run(NORMAL))


def test_what_is_missing_is_named(address, monkeypatch):
    with pytest.raises(mhcli.InputError, match="--threads has no effect"):
        mhcli.run(NORMAL, scheduler=address, threads=2)
    with pytest.raises(mhcli.InputError, match="cannot reach a Dask scheduler"):
        mhcli.run(NORMAL, scheduler="nonsense://")
    monkeypatch.setattr(cluster, "VERSION", "0.0")
    with pytest.raises(mhcli.InputError, match=r"needs mhcli 0\.0"):
        mhcli.run(NORMAL, scheduler=address)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(mhcli.InputError, match=r"mhcli\[dask\]"):
        mhcli.run(NORMAL, scheduler="local")
