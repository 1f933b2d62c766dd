"""A loaded spec, run from its checks to its output."""

import os
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from mhcli import limits
from mhcli.auto import build_sampler
from mhcli.draws import Draws, list_elements
from mhcli.draws.checkpoint import has_checkpoint
from mhcli.draws.formats.npz import check_names
from mhcli.errors import InputError, Place, RunError
from mhcli.running import pacing
from mhcli.running.destination import Destination
from mhcli.running.listener import Listener
from mhcli.running.loop import Run, meta_of
from mhcli.running.resuming import (
    Earlier,
    as_first_read,
    columns_of,
    find_earlier,
    seconds_at_stake,
    take_up,
    without_derived,
)
from mhcli.sampling.burn_in_record import BurnInRecord
from mhcli.sampling.engine import Engine, LocalEngine
from mhcli.sampling.sampler import Sampler
from mhcli.spec import LoadedSpec
from mhcli.spec.callables import is_callable
from mhcli.text import counted

if TYPE_CHECKING:
    from mhcli.running.roster import Roster

# Forgetting --resume must not throw away a run that has lasted longer than this.
PROTECTED_SECONDS = 300
# A run that grows is copied as it does, so it stops with room for this many more copies.
_SPARE_COPIES = 2


@dataclass(frozen=True)
class Job:
    """`output` is None for draws that are only returned."""

    loaded: LoadedSpec
    output: str | None
    threads: int | None = None
    resume: bool = False
    scheduler: str | None = None
    allow_code: bool = False
    shown: Sequence[str] = ()
    """Patterns of the variables to show afterwards. One that matches none is refused before the sampling."""


def destination_of(job: Job, is_read: bool = True) -> Destination:
    return Destination(job.output, is_read or job.loaded.spec.until is not None)


def run_job(job: Job, destination: Destination, listener: Listener) -> Draws:
    """The caller holds the destination's lock."""
    if job.scheduler is not None and any(map(is_callable, job.loaded.spec.functions.values())):
        raise InputError(
            "a function that is a Python object cannot be sent to a cluster", hint="Name its file instead."
        )
    sampler = build_sampler(job.loaded, job.allow_code)
    check_storable(sampler, destination.format)
    if job.shown:
        empty = {each.name: np.empty((0, 0, *each.slots.shape)) for each in sampler.variables}
        labels = {each.name: each.labels for each in sampler.variables if each.labels}
        list_elements(Draws(empty, labels=labels), job.shown)
    for text in job.loaded.notes + sampler.model.notes:
        listener.note(text)
    for text in sampler.model.warnings:
        listener.warn(text)
    earlier = _earlier_run(job, destination, listener)
    if earlier is not None and (loaded := as_first_read(earlier, job.loaded, sampler)):
        sampler = build_sampler(loaded, job.allow_code)
        listener.warn("This run goes on with its labels as the version that began it read them. A fresh run would not.")
    most_draws = _room_for_draws(sampler, destination, earlier)
    if earlier is None:
        state = sampler.start()
    else:
        sampler, state, is_exact = take_up(earlier, sampler, job.allow_code)
        if is_exact and _is_complete(earlier, sampler):
            listener.note(f"{earlier.origin} has all its draws already.")
            recorded = {
                key: value for key, value in earlier.draws.meta.items() if key in ("findings", "data_checksums")
            }
            return replace(earlier.draws, meta=meta_of(sampler, state) | recorded)
        earlier, dropped = without_derived(earlier)
        if dropped:
            listener.warn(dropped)
        so_far = counted(earlier.draws.draws, "draw") if earlier.draws.draws else "part of its burn-in"
        listener.note(f"Going on from {earlier.origin}, which has {so_far}.")
        if not is_exact:
            listener.warn(
                "Another version of mhcli saved this run. The chains go on from their parameters and are tuned "
                "afresh: the draws are valid, but not those of an unbroken run."
            )
    with (
        _engine(job, listener) as (engine, chunk_seconds, roster),
        _writing(destination),
        closing(Run(sampler, state, destination, listener, most_draws)) as run,
    ):
        if earlier is not None:
            run.go_on_from(earlier)
        if roster is not None:
            run.expect_broken_chunks()
            roster.on_idle = run.save
        draws = run.finish(engine, pacing.Pace(chunk_seconds, state.values.nbytes))
    for text in sampler.burn_in_notes(state):
        listener.note(text)
    if shortfall := draws.meta.get("until", {}).get("message"):
        listener.warn(shortfall)
    return draws


def check_storable(sampler: Sampler, format: str | None) -> None:
    if format == "npz":
        check_names(each.name for each in sampler.variables)
    if not sampler.spec.save_burn_in:
        return
    if format not in (None, "npz"):
        message = f"a .{format} file has no place for the burn-in"
        raise InputError(message, sampler.loaded.place("save_burn_in"), "Write the draws to a .npz file.")
    BurnInRecord(sampler.program.outputs).check_size()


def _is_complete(earlier: Earlier, sampler: Sampler) -> bool:
    return earlier.is_finished and sampler.spec.until is None and earlier.draws.draws == sampler.spec.draws


def _earlier_run(job: Job, destination: Destination, listener: Listener) -> Earlier | None:
    if job.resume:
        if (earlier := find_earlier(destination)) is None:
            exists = os.path.exists(destination.path or "")
            reason = f"A finished .{destination.format} file holds no state" if exists else "There is nothing to resume"
            listener.note(f"{reason}, so the run starts afresh.")
        return earlier
    if (folder := destination.folder) and has_checkpoint(folder):
        if (seconds := seconds_at_stake(folder)) > PROTECTED_SECONDS:
            hint = "Add --resume to go on with it, or remove the folder to start afresh."
            raise InputError(f"this holds {seconds / 60:,.0f} minutes of an unfinished run", Place(folder), hint)
        listener.note(f"Starting afresh, in place of the unfinished run in {folder}; --resume would go on with it.")
    return None


def _room_for_draws(sampler: Sampler, destination: Destination, earlier: Earlier | None) -> int:
    """The most draws of each chain that the run may make. One that cannot fit is refused."""
    spec, place = sampler.spec, sampler.loaded.place("draws")
    columns = columns_of(sampler.variables, sampler.program.outputs.stats)
    each = spec.chains * sum(column.bytes for column in columns)
    kept = earlier.spool.count if earlier and earlier.spool and earlier.spool.layout.capacity >= spec.draws else 0
    free, hint = (
        destination.free_bytes() + kept * each,
        "Store fewer variables with 'keep', or fewer draws with 'thin'.",
    )
    is_done = earlier is not None and earlier.draws.draws >= spec.draws
    if (spec.until is None or spec.until.seconds is None) and not is_done:
        if (needed := each * spec.draws) > limits.OUTPUT_BYTES:
            message = f"the draws would take {_size(needed)}, past the limit of {_size(limits.OUTPUT_BYTES)}"
            raise InputError(message, place, hint)
        if (needed := int(needed * destination.disk_share)) > free:
            raise InputError(f"the draws need {_size(needed)} of disk, and {_size(free)} is free", place, hint)
    most = int(min(limits.OUTPUT_BYTES, free / (destination.disk_share + _SPARE_COPIES))) // each
    return max(most, 1 if spec.until and spec.until.seconds else spec.draws)


def _size(count: int) -> str:
    unit = min(max(count.bit_length() - 1, 10) // 10, 4)
    return f"{count / 1024**unit:,.1f} {'KMGT'[unit - 1]}iB"


@contextmanager
def _engine(job: Job, listener: Listener) -> Iterator[tuple[Engine, float, "Roster | None"]]:
    """The engine, how long a chunk should last on it, and its workers if it is a cluster."""
    if job.scheduler is None:
        with closing(LocalEngine(job.threads)) as engine:
            yield engine, pacing.CHUNK_SECONDS, None
        return
    from mhcli.running import cluster

    with cluster.connected(job.scheduler, job.threads, listener) as spread:
        yield spread, cluster.CHUNK_SECONDS, spread.roster


@contextmanager
def _writing(destination: Destination) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise RunError(f"cannot write the draws: {error.strerror or error}", destination.place) from error
