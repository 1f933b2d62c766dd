"""`advance(ir, task, chains)`: the one call that moves chains, on this machine's threads."""

from __future__ import annotations

import ctypes
import threading
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from mhcli.arrays import Array
from mhcli.cores import available_threads
from mhcli.graph.graph import FAULT_SLOT
from mhcli.graph.stages import PythonCall
from mhcli.jit.native import aligned_zeros, register_lanes
from mhcli.jit.tiers import Tiered
from mhcli.model.python_functions import close_workers
from mhcli.sampling.driver import Word

# The first piece of a call of quick code, in iterations; and the least that the others should last, in seconds.
_FIRST_CUT, _PIECE = 8, 0.02
# With up to this many slots, the chains of four registers fit in the nearest cache.
_SMALL_STATE = 150
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, *[ctypes.POINTER(ctypes.c_double)] * 3)


@dataclass
class IR:
    """Code and constants that suit any processor and any lane count. It only ever grows, and it pickles."""

    modules: dict[str, str] = field(default_factory=dict)
    ints: Array = field(default_factory=lambda: np.zeros(1, np.int32))
    reals: Array = field(default_factory=lambda: np.zeros(1))
    scratch_size: int = 1
    functions: list[PythonCall] = field(default_factory=list)
    # Whether its long sums put rows in the lanes, so that even a few chains are best split among the threads.
    by_rows: bool = False
    # Whether chains go their own ways through blocks or elements. Fewer side by side then wait less, and miss the
    # cache less.
    diverges: bool = False


@dataclass(frozen=True)
class Task:
    """Run some iterations, and record `columns` after iteration `first` and then after every `thin`."""

    # The module of the loop, which knows how many temperatures there are.
    driver: str
    # Each block's module, repeats and weight.
    blocks: Sequence[tuple[str, int, float]]
    # The settings of each temperature.
    shared: Array
    iterations: int
    first: int = 1
    thin: int = 1
    sweeps: int = 1
    # Whether to visit the blocks, and their elements, in turn, whatever the spec says.
    in_order: bool = False
    derive: bool = False
    # Tables of slots. Those of temperature r lie r times the slot count further on.
    columns: Sequence[Array] = ()
    # The fewest iterations that the run still has to make, from the start of this task.
    ahead: int = 0

    @property
    def records(self) -> int:
        return max(0, (self.iterations - self.first) // self.thin + 1)


class Engine(Protocol):
    def advance(self, ir: IR, task: Task, values: Array, streams: Array, into: Sequence[Array]) -> None:
        """Move the chains in place: `values` is chains by temperatures by slots, and `streams` chains by 4.

        `into` has, for each table of the task, an array of doubles: chains by records by the table's shape.
        """


class LocalEngine:
    """The draws depend on neither `threads` nor `lanes`. One engine serves one program."""

    def __init__(self, threads: int | None = None, lanes: int | None = None) -> None:
        self.threads, self.lanes = threads or available_threads(), lanes
        self._compiled: dict[tuple[str, int], Tiered] = {}
        self._scratch: list[Array] = []
        self._reals = np.zeros(0)
        self._failure: BaseException | None = None
        # The seconds of an iteration, in the last two calls.
        self._paces = deque([0.0, 0.0], maxlen=2)

    def close(self) -> None:
        close_workers()

    def _lanes_for(self, ir: IR, values: Array) -> int:
        if self.lanes is None:
            chains = len(values)
            # A slow Python function is spread over processes a group at a time, so its groups are wide.
            most = 16 if ir.functions else register_lanes()
            # More registers a value hide latency, once there are chains enough to keep every thread busy anyway.
            for _ in range(0 if ir.functions or ir.diverges else 2 if values[0].size <= _SMALL_STATE else 1):
                most *= 1 + (chains % (2 * most * self.threads) == 0)
            share = -(-chains // self.threads) if (ir.by_rows or ir.diverges) and not ir.functions else chains
            self.lanes = min(most, 1 << (share - 1).bit_length())
        return self.lanes

    def _tiers(self, ir: IR, task: Task, lanes: int) -> dict[str, Tiered]:
        names = [*(name for name, _, _ in task.blocks), task.driver, "observe", *{"derive"} & ir.modules.keys()]
        for name in names:
            if (name, lanes) not in self._compiled:
                self._compiled[name, lanes] = Tiered(ir.modules[name], lanes)
        return {name: self._compiled[name, lanes] for name in names}

    def advance(self, ir: IR, task: Task, values: Array, streams: Array, into: Sequence[Array]) -> None:
        """While some code is still of the quick tier, in pieces, between which the better code can take over."""
        tiers, done, length = self._tiers(ir, task, self._lanes_for(ir, values)), 0, _FIRST_CUT
        while done < task.iterations and not (done and values[:, :, FAULT_SLOT].any()):
            left, made = task.iterations - done, replace(task, iterations=done).records
            count = min(length, left) if any(tiers[name].is_quick for name, _, _ in task.blocks) else left
            first, ahead = task.first + made * task.thin - done, max(task.ahead - done, left)
            piece = replace(task, iterations=count, first=first, ahead=ahead)
            started = time.perf_counter()
            self._advance(ir, piece, tiers, values, streams, [each[:, made : made + piece.records] for each in into])
            done, length = done + count, max(2 * count, int(count * _PIECE / (time.perf_counter() - started)))

    def _advance(
        self, ir: IR, task: Task, tiers: dict[str, Tiered], values: Array, streams: Array, into: Sequence[Array]
    ) -> None:
        chains, lanes = len(values), self._lanes_for(ir, values)
        state, words = _by_lane(values, lanes), _by_lane(streams, lanes)
        # Python functions run in forked processes, which must not inherit a thread's lock.
        has_idle_core = len(state) < self.threads and not ir.functions
        native = {name: each.best(has_idle_core, later=task.ahead * min(self._paces)) for name, each in tiers.items()}
        shared, started = np.ascontiguousarray(task.shared), time.perf_counter()
        weights = np.cumsum([weight for _, _, weight in task.blocks])
        blocks = np.array(
            [
                (native[name].address, repeat, int(weight / weights[-1] * 2**53))
                for (name, repeat, _), weight in zip(task.blocks, weights, strict=True)
            ]
        )
        common: dict[Word, int | Array] = {
            Word.ITERATIONS: task.iterations,
            Word.FIRST: task.first,
            Word.THIN: task.thin,
            Word.SWEEPS: task.sweeps,
            Word.IN_ORDER: int(task.in_order),
            Word.SLOTS: values.shape[2],
            Word.SETTINGS: shared.shape[1],
            Word.BLOCK_COUNT: len(blocks),
            Word.BLOCKS: blocks,
            Word.COLUMN_COUNT: sum(table.size for table in task.columns),
            Word.OBSERVE: native["observe"].address,
            Word.DERIVE: native["derive"].address if task.derive else 0,
        }
        if self._reals.shape != ir.reals.shape:
            self._reals = aligned_zeros(ir.reals.shape)
            self._reals[:] = ir.reals
        callback = _CALLBACK(lambda *arguments: self._call_back(ir, *arguments))
        parts = np.array_split(np.arange(len(state)), 1 if ir.functions else min(self.threads, len(state)))
        if len(self._scratch) < len(parts) or self._scratch[0].shape != (ir.scratch_size, lanes):
            self._scratch = [aligned_zeros((ir.scratch_size, lanes)) for _ in parts]

        def run(groups: Array, scratch: Array) -> None:
            first = int(groups[0]) * lanes
            scratch.view(np.int64)[0, 0] = ctypes.cast(callback, ctypes.c_void_p).value or 0
            own: dict[Word, int | Array] = {
                Word.CHAINS: min(len(groups) * lanes, chains - first),
                Word.TURNS: np.zeros((len(blocks), lanes), np.int64),
                Word.COLUMNS: _column_table(task, into, first, chains),
            }
            buffers = {"state": state[groups[0] :], "streams": words[groups[0] :], "shared": shared, "scratch": scratch}
            native[task.driver]([(common | own)[word] for word in Word], reals=self._reals, ints=ir.ints, **buffers)

        threads = [threading.Thread(target=run, args=pair) for pair in zip(parts[1:], self._scratch[1:], strict=False)]
        for thread in threads:
            thread.start()
        try:
            run(parts[0], self._scratch[0])
        finally:
            for thread in threads:
                thread.join()
        seconds = time.perf_counter() - started
        self._paces.append(seconds / task.iterations)
        for name in tiers.keys() - ({"derive"} if not task.derive else set()):
            tiers[name].charge(seconds)
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure
        values[:], streams[:] = (
            np.moveaxis(each, -1, 1).reshape(-1, *each.shape[1:-1])[:chains] for each in (state, words)
        )

    def _call_back(self, ir: IR, number: int, lanes: int, *pointers: ctypes._Pointer[ctypes.c_double]) -> None:
        stage = ir.functions[number]
        sizes = [table[0].size for table in stage.inputs]
        inputs, outputs, active = (
            np.ctypeslib.as_array(pointer, (size, lanes))
            for pointer, size in zip(pointers, (sum(sizes), stage.out[0].size, 1), strict=True)
        )
        outputs[:] = np.nan
        if self._failure is not None:
            return
        try:
            parts, chosen = np.split(inputs, np.cumsum(sizes)[:-1]), np.flatnonzero(active[0])
            points = [
                [part[:, lane].reshape(table.shape[1:]) for part, table in zip(parts, stage.inputs, strict=True)]
                for lane in chosen
            ]
            for lane, result in zip(chosen, stage.function(points, self.threads), strict=True):
                outputs[:, lane] = result.ravel()
        except BaseException as error:  # Nothing may unwind through compiled code.
            self._failure = error


def _by_lane(array: Array, lanes: int) -> Array:
    """Groups by ... by lanes. Spare lanes repeat the last chain, so they do nothing that it does not."""
    groups = -(-len(array) // lanes)
    packed = aligned_zeros((groups, *array.shape[1:], lanes), array.dtype.type)
    padded = array if len(array) == groups * lanes else array[np.minimum(np.arange(groups * lanes), len(array) - 1)]
    packed[:] = np.moveaxis(padded.reshape(groups, lanes, *array.shape[1:]), 1, -1)
    return packed


def _column_table(task: Task, into: Sequence[Array], first_chain: int, chains: int) -> Array:
    rows = [np.zeros((0, 4), np.int64)]
    for table, array in zip(task.columns, into, strict=True):
        assert array.dtype == np.float64 and array.shape == (chains, task.records, *table.shape)
        offsets = sum(
            (index * stride for index, stride in zip(np.indices(table.shape), array.strides[2:], strict=True)), 0
        )
        address = array.ctypes.data + first_chain * array.strides[0] + offsets
        rows.append(np.stack(np.broadcast_arrays(table, address, *array.strides[:2]), axis=-1).reshape(-1, 4))
    return np.concatenate(rows)
