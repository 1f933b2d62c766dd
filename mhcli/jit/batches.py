"""Lane code as a function of NumPy arrays, for routines that are too long to write twice or too slow in NumPy."""

import math
import time
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.cores import available_threads
from mhcli.jit import foreign
from mhcli.jit.memory import Vector
from mhcli.jit.module import Module, Storage
from mhcli.jit.native import aligned_zeros, register_lanes
from mhcli.jit.tiers import Tiered
from mhcli.jit.values import Value

# The multiply-adds that pay for a thread, and that code of the quick tier gets through in a second.
_THREAD_OPS, _QUICK_OPS = 2e6, 5e9


class Batched:
    """`write` takes a vector for each of the `inputs`' shapes. A call takes arrays with any axes before those.

    It is compiled when first called. `cost` is that of one result, in multiply-adds.
    """

    def __init__(self, write: Callable[..., Vector], inputs: Sequence[Shape], result: Shape, cost: float) -> None:
        self._write, self._inputs, self._result, self._cost = write, inputs, result, cost
        self._storage = Storage()

    @cached_property
    def _native(self) -> tuple[Tiered, Array, Array]:
        module, sizes = Module(self._storage), [math.prod(shape) for shape in self._inputs]
        code, size = module.main, math.prod(self._result)
        inputs, outputs = (foreign.pointed_to(foreign.word(code, i), "real", wide=True) for i in (1, 2))
        for group in code.loop(foreign.word(code, 0)):
            own = (inputs.part(group * sum(sizes) + sum(sizes[:i]), each).copy() for i, each in enumerate(sizes))
            outputs.part(group * size, size).assign(self._write(*own))
        return Tiered(module.text(), register_lanes()), self._storage.reals.joined(), self._storage.ints.joined()

    def __call__(self, *arrays: Array) -> Array:
        pairs = [(np.asarray(array, np.float64), shape) for array, shape in zip(arrays, self._inputs, strict=True)]
        batch = np.broadcast_shapes(*(array.shape[: array.ndim - len(shape)] for array, shape in pairs))
        if not (count := math.prod(batch)):
            return np.zeros((*batch, *self._result))
        rows = np.hstack([np.broadcast_to(array, (*batch, *shape)).reshape(count, -1) for array, shape in pairs])
        (tiered, reals, ints), lanes = self._native, register_lanes()
        rows = np.pad(rows, [(0, -count % lanes), (0, 0)], mode="edge")
        inputs = np.ascontiguousarray(rows.reshape(-1, lanes, rows.shape[1]).swapaxes(1, 2))
        outputs = np.empty((len(inputs), math.prod(self._result), lanes))
        threads = max(1, min(available_threads(), len(inputs), int(count * self._cost / _THREAD_OPS)))
        native, started = tiered.best(False, now=count * self._cost / _QUICK_OPS), time.perf_counter()

        def run(own: Array, into: Array) -> None:
            native(
                [len(own), own, into],
                reals=reals,
                ints=ints,
                scratch=aligned_zeros((self._storage.scratch_size, lanes)),
            )

        if threads == 1:
            run(inputs, outputs)
        else:
            from concurrent.futures import ThreadPoolExecutor

            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(run, np.array_split(inputs, threads), np.array_split(outputs, threads)))
        tiered.charge(time.perf_counter() - started)
        return outputs.swapaxes(1, 2).reshape(-1, outputs.shape[1])[:count].reshape((*batch, *self._result))


def elementwise(function: Callable[..., Value], arguments: int, cost: float) -> Batched:
    def write(*inputs: Vector) -> Vector:
        return inputs[0].fill(lambda _: function(*(each[0] for each in inputs)))

    return Batched(write, [()] * arguments, (), cost)
