"""What runs on a Dask worker, and how it gets there.

Dask is given only built-in functions, text and bytes. So the scheduler needs no mhcli, and a worker with another
Python or mhcli can say so before it unpickles anything. Bytecode, which Dask would send for a local function, can crash
another Python.
"""

import pickle
import platform
import signal
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import MhcliError
from mhcli.jit.native import register_lanes
from mhcli.running.pacing import KEYBOARD_SIGNALS
from mhcli.sampling.engine import LocalEngine, Task
from mhcli.version import VERSION

# `eval` of this and an `errand` gives text if the worker does not suit, and otherwise the outcome of the move.
ENTRY = "exec(script) or answer()"
_SCRIPT = """
def answer():
    import platform

    if (found := ".".join(platform.python_version_tuple()[:2])) != python:
        return f"has Python {found}, and needs Python {python}"
    try:
        from mhcli.version import VERSION

        if VERSION != version:
            return f"has mhcli {VERSION}, and needs mhcli {version}"
        from mhcli.running.worker import make, register_lanes

        register_lanes()  # It loads LLVM.
    except Exception as error:
        if isinstance(error, ImportError) and error.name in ("mhcli", "mhcli.version"):
            return f"has no mhcli, and needs mhcli {version}"
        return f"cannot load mhcli ({type(error).__name__}: {error})"
    import distributed

    return make(program, move) if move else {"dask": distributed.__version__}
"""
_on_this_thread = threading.local()


@dataclass(frozen=True)
class Move:
    """One group of chains for one chunk. `edition` changes whenever the run's program does."""

    run: str
    edition: tuple[int, ...]
    widest: int
    task: Task
    values: Array
    streams: Array


def errand(program: Any = None, move: Move | None = None) -> dict[str, Any]:
    """`program` is the future of a pickled `IR`. Without a move, a worker that suits gives its version of Dask."""
    python = ".".join(platform.python_version_tuple()[:2])
    pickled = move and pickle.dumps(move)
    return {"script": _SCRIPT, "python": python, "version": VERSION, "program": program, "move": pickled}


def make(program: bytes, pickled: bytes) -> bytes:
    """The group's new values, streams and records, or the error that they met."""
    move: Move = pickle.loads(pickled)
    task, kept = move.task, _on_this_thread
    # The lanes suit the widest group, so that a thread compiles once whichever groups it gets.
    lanes = min(register_lanes(), 1 << (move.widest - 1).bit_length())
    if getattr(kept, "engine_key", None) != (move.run, lanes):
        kept.engine, kept.engine_key = LocalEngine(1, lanes), (move.run, lanes)
    if getattr(kept, "ir_key", None) != (move.run, move.edition):
        kept.ir, kept.ir_key = pickle.loads(program), (move.run, move.edition)
    into = [np.empty((len(move.values), task.records, *table.shape)) for table in task.columns]
    try:
        kept.engine.advance(kept.ir, task, move.values, move.streams, into)
    except MhcliError as error:
        return pickle.dumps(error)
    return pickle.dumps([move.values, move.streams, *into])


def dask_setup(worker: object) -> None:
    """Dask calls this in each worker that mhcli starts. Ctrl-C reaches them too, but it is for the run to handle."""
    for number in KEYBOARD_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
