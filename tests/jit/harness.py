"""Run generated code over columns of numbers, one column to a lane."""

import platform

import numpy as np
import pytest

from mhcli.jit.module import Module, Storage
from mhcli.jit.native import Native, aligned_zeros, register_lanes
from mhcli.jit.random import seed_words

HAS_AVX2 = platform.machine().lower() in ("x86_64", "amd64") and register_lanes() >= 4
TARGETS = [
    (1, None),
    (4, None),
    (16, None),
    pytest.param(4, "haswell", marks=pytest.mark.skipif(not HAS_AVX2, reason="needs AVX2")),
]


class IR:
    """`write(code)` finds its inputs in `code.state` and leaves its results there."""

    def __init__(self, write, lanes=8, processor=None):
        self.storage, self.lanes = Storage(), lanes
        module = Module(self.storage)
        write(module.main)
        self.native = Native(module.text(), lanes, processor)

    def __call__(self, rows, streams=None, shared=(0.0,)):
        """The final state. `streams` has a row for each column, and is updated."""
        rows = np.asarray(rows, float)
        count = rows.shape[1]
        streams = seed_words(1, count) if streams is None else streams
        state, words = self._grouped(rows), self._grouped(streams.T)
        scratch, shared = aligned_zeros((self.storage.scratch_size, self.lanes)), np.array(shared, float)
        for group_state, group_words in zip(state, words, strict=True):
            self.native(state=group_state, streams=group_words, scratch=scratch, shared=shared)
        streams[:] = np.hstack(words)[:, :count].T
        return np.hstack(state)[:, :count]

    def _grouped(self, rows):
        padded = np.pad(rows, [(0, 0), (0, -rows.shape[1] % self.lanes)], mode="edge")
        return padded.reshape(len(rows), -1, self.lanes).swapaxes(0, 1).copy()


def compiled(function, arity=1, lanes=8, processor=None):
    """A function of lane values, as a function of arrays."""

    def write(code):
        code.state[0] = function(*(code.state[i] for i in range(arity)))

    program = IR(write, lanes, processor)
    return lambda *arrays: program([np.ravel(array) for array in np.broadcast_arrays(*arrays)])[0]


def ulps(actual, expected, floor=0.0):
    """Errors in units of the last place of the expected value, or of `floor` if that is larger."""
    expected = np.asarray(expected, float)
    with np.errstate(all="ignore"):
        errors = abs(actual - expected) / np.spacing(np.maximum(abs(expected), floor))
    same = (actual == expected) | (np.isnan(actual) & np.isnan(expected))
    return np.where(same, 0.0, np.where(np.isnan(errors), np.inf, errors))


def assert_within(bound, actual, expected, *inputs, floor=0.0):
    errors = ulps(actual, expected, floor)
    worst = errors.argmax()
    where = [np.ravel(array)[worst] for array in np.broadcast_arrays(*inputs)]
    assert errors[worst] <= bound, f"{errors[worst]} ulp at {where}: {actual[worst]!r}, not {expected[worst]!r}"


def assert_same_bits(actual, expected):
    """Processors differ in the sign and payload of a NaN, and in nothing else."""
    actual, expected = (np.where(np.isnan(array), np.nan, array).view(np.int64) for array in (actual, expected))
    np.testing.assert_array_equal(actual, expected)
