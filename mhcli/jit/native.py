"""From a module's text to machine code for this processor."""

import ctypes
import functools
import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.jit.gathers import definitions
from mhcli.jit.module import BUFFERS
from mhcli.jit.values import LANES

_MAIN = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (len(BUFFERS) + 1))
_CACHE_LINE = 64


@functools.cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@functools.cache
def register_lanes() -> int:
    """How many doubles one vector register holds."""
    features = _llvm().get_host_cpu_features()
    return 8 if features.get("avx512f") else 4 if features.get("avx") else 2


def aligned_zeros(shape: Shape, dtype: type = np.float64) -> Array:
    """An array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


class Native:
    """A compiled module. Calling it releases the GIL.

    No fast-math flag is ever set, so the results depend on neither the lane count, the processor nor `optimised`.
    Without that, it compiles in a fifth of the time or less, and runs two to four times slower.
    """

    def __init__(self, text: str, lanes: int, processor: str | None = None, optimised: bool = True) -> None:
        llvm = _llvm()
        machine = llvm.Target.from_default_triple().create_target_machine(
            cpu=processor or llvm.get_host_cpu_name(),
            features="" if processor else llvm.get_host_cpu_features().flatten(),
            opt=2 if optimised else 0,
            jit=True,
        )
        context = llvm.create_context()
        module = llvm.parse_assembly(text.replace(LANES, str(lanes)) + definitions(text, lanes, optimised), context)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
        options.loop_interleaving = False
        passes = llvm.create_pass_builder(machine, options)
        if optimised:
            manager = passes.getModulePassManager()
        else:
            manager = llvm.create_new_module_pass_manager()
            manager.add_always_inliner_pass()
            manager.add_sroa_pass()
        manager.run(module, passes)
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        self._context, self.is_optimised = context, optimised
        self.address: int = self._engine.get_function_address("main")
        self._main = _MAIN(self.address)

    def __call__(self, words: Sequence[int | Array] = (), **buffers: Array) -> None:
        """Run `main`. An array among the words is passed by its address; a buffer left out must go unused."""
        packed = np.array([word if isinstance(word, int) else word.ctypes.data for word in words], np.int64)
        self._main(*(buffers[name].ctypes.data if name in buffers else None for name in BUFFERS), packed.ctypes.data)

    def __del__(self) -> None:
        # The engine must go before the context that its module lives in. At exit, llvmlite may be gone already.
        if hasattr(self, "_context") and not sys.is_finalizing():
            self._engine.close()
            self._context.close()
