"""The files of a run, when earlier ones are in their place: private, linked, mapped or open elsewhere."""

import gc
import os
import stat
from pathlib import Path

import pytest

import mhcli
from mhcli import system
from mhcli.cli.main import execute
from mhcli.draws import read_draws
from mhcli.draws.formats import npz
from mhcli.running import store
from mhcli.running.destination import Destination
from tests.running.kit import NORMAL, assert_same, run_until_stopped, write_spec
from tests.system.processes import needs_links, needs_modes, windows_only

SUMMARY = Path("draws.summary.csv")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_spec(tmp_path, NORMAL)
    monkeypatch.setattr(store, "BUFFER_BYTES", 3000)
    monkeypatch.setattr(npz, "MAPPED_FROM_BYTES", 0)


def run(*arguments):
    return execute(["run", "spec.yaml", "--quiet", *arguments])


def files():
    gc.collect()
    return sorted(set(os.listdir()) - {"spec.yaml"})


@needs_modes
@pytest.mark.parametrize("name", ["draws.npz", "draws.csv"])
def test_a_rewritten_summary_keeps_its_permissions(name):
    for path in (SUMMARY, Path(name)):
        path.write_text("old\n")
        path.chmod(0o604)
    assert run("-o", name) == 0 and SUMMARY.read_text().startswith("variable,")
    assert [stat.S_IMODE(os.stat(path).st_mode) for path in (SUMMARY, name)] == [0o604, 0o604]


@needs_links
def test_a_linked_summary_is_rewritten_or_removed_where_it_lies():
    (target := Path("elsewhere.csv")).write_text("old\n")
    SUMMARY.symlink_to(target)
    assert run() == 0 and SUMMARY.is_symlink() and target.read_text().startswith("variable,")
    assert run("--no-summary") == 0 and SUMMARY.is_symlink() and not target.exists()
    assert run() == 0 and SUMMARY.is_symlink() and target.read_text().startswith("variable,")


@needs_links
def test_a_link_that_leads_nowhere_is_refused_before_sampling(capsys):
    SUMMARY.symlink_to("gone/summary.csv")
    assert run() == 2 and "links into a missing" in capsys.readouterr().err and files() == [SUMMARY.name]


@pytest.mark.parametrize("name", ["draws.npz", "draws.csv"])
def test_an_old_summary_is_gone_before_new_draws_appear(name, monkeypatch):
    SUMMARY.write_text("old\n")
    seen, replace = {}, system.replace

    def watched(source, target):
        seen[os.path.basename(target)] = SUMMARY.exists()
        replace(source, target)

    monkeypatch.setattr(system, "replace", watched)
    assert run("-o", name) == 0 and seen[name] is False


def test_draws_that_cannot_be_written_leave_the_old_summary(monkeypatch):
    def no_space(draws, file):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("mhcli.draws.formats.csv.write_csv", no_space)
    SUMMARY.write_text("old\n")
    assert run("-o", "draws.csv") == 3 and SUMMARY.read_text() == "old\n"


def test_a_summary_that_will_not_go_keeps_the_new_draws_in_their_checkpoint(monkeypatch, capsys):
    def refused(path, waiting_room=None):
        raise PermissionError(13, "Permission denied")

    SUMMARY.write_text("old\n")
    with monkeypatch.context() as patch:
        patch.setattr(system, "remove", refused)
        assert run() == 3 and f"{SUMMARY}: cannot replace this file" in capsys.readouterr().err
    assert files() == ["draws.npz.checkpoint", SUMMARY.name]
    # The end that the first attempt wrote may be longer than that of the second.
    with next(Path("draws.npz.checkpoint").glob("*.spool")).open("ab") as spool:
        spool.write(bytes(100_000))
    assert run("--resume") == 0 and files() == ["draws.npz", SUMMARY.name]
    assert_same(read_draws(["draws.npz"]), mhcli.run(NORMAL))


@pytest.mark.parametrize("name", ["draws.npz", "draws.csv"])
def test_draws_that_are_still_in_use_outlive_their_file(name):
    first, read = mhcli.run(NORMAL, output=name), read_draws([name])
    second = mhcli.run(NORMAL, output=name, seed=4)
    assert_same(first, mhcli.run(NORMAL))
    assert_same(read, first)
    assert_same(read_draws([name]), second)
    del first, read, second
    assert files() == [name]


def test_a_mapped_file_is_extended():
    mhcli.run(NORMAL, output="draws.npz")
    assert_same(mhcli.run(NORMAL, draws=500, output="draws.npz", resume=True), mhcli.run(NORMAL, draws=500))
    assert files() == ["draws.npz"]


def test_a_reader_of_the_checkpoint_does_not_hold_up_the_run():
    run_until_stopped(NORMAL, Path("draws.npz"), "sampling", 20)
    so_far = read_draws(["draws.npz"])
    assert_same(so_far, mhcli.run(NORMAL, output="draws.npz", resume=True).sliced(slice(so_far.draws)))
    assert files() == ["draws.npz"]


def test_a_disk_that_gives_no_size_counts_as_large(monkeypatch):
    from types import SimpleNamespace

    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(total=9, free=5))
    assert Destination("draws.npz").free_bytes() == 5
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(total=0, free=0))
    assert Destination("draws.npz").free_bytes() > 2**50


@windows_only
@pytest.mark.parametrize("name", ["draws.npz", SUMMARY.name])
def test_a_file_that_is_open_elsewhere_is_refused_before_sampling(name, monkeypatch, capsys):
    monkeypatch.setattr("mhcli.system.windows.PATIENCE_SECONDS", 0)
    with open(name, "w"):
        assert run() == 2
    assert f"{name}: cannot write this file: another program has it open" in capsys.readouterr().err
    assert files() == [name]


@windows_only
@pytest.mark.parametrize(("name", "cause"), [("at 12:30.npz", "no ':'"), ("why?.npz", "no '?'"), ("nul.npz", "device")])
def test_a_name_that_windows_forbids_is_refused_before_sampling(name, cause, capsys):
    if cause == "device" and not os.path.abspath(name).startswith("\\\\.\\"):
        pytest.skip("this version of Windows allows the name")
    assert run("-o", name) == 2 and cause in capsys.readouterr().err and not files()
