"""A sampler's state as arrays in a file, and back.

The raw state suits only the compiler that laid it out, so a fingerprint of the layout goes with it. The parameters are
saved by name too, and any later version can go on from those.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.blocks.context import Setting
from mhcli.errors import InputError, Place
from mhcli.graph.graph import FAULT_SLOT, ZERO_SLOT
from mhcli.graph.stages import Assign, Recurrence, Reduce, Stage
from mhcli.model.model import Model
from mhcli.sampling.sampler import Sampler
from mhcli.sampling.state import Progress, State
from mhcli.sampling.warmup import Warmup
from mhcli.version import VERSION

STATE = "_state/"
_RECORD, _PARAMETERS = STATE + "record", STATE + "parameters/"
_MOST_SWEEPS, _LARGEST_COUNT = 4096, 2**62


def state_arrays(sampler: Sampler, state: State, facts: dict[str, Any]) -> dict[str, Array]:
    """A copy of the state, with whatever else the run must remember."""
    record = facts | {"layout": _fingerprint(sampler), "progress": asdict(state.progress)}
    return {
        _RECORD: np.array(json.dumps(record, default=lambda value: value.tolist())),
        **{STATE + name: getattr(state, name).copy() for name in ("values", "streams", "shared", "window")},
        **{_PARAMETERS + name: state.values[:, 0, slots] for name, slots in _named_slots(sampler.model)},
    }


def _named_slots(model: Model) -> Iterator[tuple[str, Array]]:
    for name, variable in model.variables.items():
        if (slots := variable.free[variable.free != ZERO_SLOT]).size:
            yield name, slots


def _fingerprint(sampler: Sampler) -> str:
    program, schemes, context = sampler.program, sampler.schemes, sampler.program.context
    entries = [entry for scheme in range(len(schemes.candidates)) for entry in schemes.entries(scheme)]
    described = [
        VERSION,
        [field.name for field in fields(Progress)],
        [setting.name for setting in Setting],
        [sampler.model.graph.size, program.model_slots, context.logp, program.swaps],
        [(entry.as_written(), entry.stats.counters) for entry in entries],
        [part.size for part in context.shared_defaults],
        [(table.size, int(table.sum())) for table, _ in context.slot_defaults],
    ]
    digest = hashlib.sha256(json.dumps(described, default=str).encode())
    digest.update(sampler.model.parameters.tobytes())
    return digest.hexdigest()


class SavedState:
    """Trusts nothing in the file: the compiled code will run on what it returns."""

    def __init__(self, arrays: Mapping[str, Array], origin: str) -> None:
        self._arrays, self._place = arrays, Place(origin)
        if _RECORD not in arrays:
            hint = "Only a file as 'mhcli run' wrote it can be. Leave out --resume to replace it."
            raise InputError("this file holds no sampler's state, so it cannot be resumed", self._place, hint)
        try:
            self.record: dict[str, Any] = json.loads(str(arrays[_RECORD][()]))
        except (ValueError, RecursionError):
            raise self.damaged("its record is not JSON") from None
        self._require(isinstance(self.record, dict), "its record is not a mapping")

    def damaged(self, cause: str) -> InputError:
        return InputError(f"the saved state is damaged: {cause}", self._place, "Leave out --resume to start afresh.")

    def _require(self, condition: object, cause: str) -> None:
        if not condition:
            raise self.damaged(cause)

    def _array(self, key: str, shape: Shape, dtype: str = "float64") -> Array:
        array = self._arrays.get(key)
        if array is None or array.shape != shape or array.dtype != dtype:
            raise self.damaged(f"'{key}' should be {dtype} of shape {shape}")
        return np.array(array, order="C")

    def number(self, key: str) -> float:
        value = self.record.get(key, 0)
        self._require(type(value) in (int, float) and 0 <= value < _LARGEST_COUNT, f"'{key}' is out of range")
        return float(value)

    def exactly(self, sampler: Sampler) -> State | None:
        """The state as it was, or None if another layout was used. Even then the sampler may have been changed."""
        progress = self._progress()
        if progress is None:
            return None
        empty = np.zeros(0)
        try:
            sampler.adopt(State(empty, empty, empty, progress))
        except IndexError:
            raise self.damaged("it has trials of schemes that were never built") from None
        if self.record.get("layout") != _fingerprint(sampler):
            return None
        program, chains = sampler.program, sampler.spec.chains
        self._check_progress(progress, sampler)
        defaults, replicas = np.concatenate(program.context.shared_defaults), len(program.ladder(progress.scheme))
        state = State(
            self._array(STATE + "values", (chains, replicas, sampler.model.graph.size)),
            self._streams(chains),
            self._array(STATE + "shared", (replicas, len(defaults))),
            progress,
        )
        if progress.length:
            state.window = self._array(STATE + "window", Warmup(program, state).window_shape())
        betas = state.shared[:, Setting.INVERSE_TEMPERATURE]
        self._require((np.isfinite(state.shared) | ~np.isfinite(defaults)).all(), "a tuned setting is not finite")
        self._require(betas[0] == 1 and ((betas > 0) & (betas <= 1)).all(), "a temperature is out of range")
        self._require(not state.values[:, :, [ZERO_SLOT, FAULT_SLOT]].any(), "a chain is marked as failed")
        self._check_values(sampler.model, state.values)
        return state

    def _progress(self) -> Progress | None:
        from pydantic import TypeAdapter, ValidationError

        saved = self.record.get("progress")
        if not isinstance(saved, dict) or saved.keys() != {field.name for field in fields(Progress)}:
            return None
        try:
            return TypeAdapter(Progress).validate_python(saved)
        except ValidationError:
            return None

    def _check_progress(self, progress: Progress, sampler: Sampler) -> None:
        for name, value in vars(progress).items():
            self._require(not isinstance(value, int) or 0 <= value < _LARGEST_COUNT, f"'{name}' is out of range")
        limit = sampler.spec.burn_in
        self._require(
            progress.scheme < len(sampler.schemes.candidates)
            and 1 <= progress.sweeps <= _MOST_SWEEPS
            and progress.done < max(progress.length, 1)
            and (limit == "auto" or progress.burned + progress.length - progress.done <= limit),
            "its counts contradict each other",
        )

    def _streams(self, chains: int) -> Array:
        streams = self._array(STATE + "streams", (chains, 4), "uint64")
        # A generator of all zeros gives only zeros, and a rejection loop would never end.
        self._require(streams.any(axis=1).all(), "a random generator is empty")
        return streams

    def _check_values(self, model: Model, values: Array) -> None:
        """Compiled code checks an index against its bounds, but takes on trust that an integer has no fraction."""
        discrete = model.parameters[model.is_discrete(model.parameters)]
        self._require(np.isfinite(values[..., discrete]).all(), "a discrete parameter is not finite")
        for slots in (discrete, *_integer_slots(model.steps)):
            part = values[..., slots]
            self._require(np.array_equal(part, np.floor(part), equal_nan=True), "an integer has a fraction")

    def by_name(self, sampler: Sampler) -> State:
        """A state at the saved parameters, with all its tuning still to do. The sampler must be new."""
        model, chains = sampler.model, sampler.spec.chains
        starts = np.zeros((model.graph.size, chains))
        for name, slots in _named_slots(model):
            starts[slots] = self._array(_PARAMETERS + name, (chains, slots.size)).T
        self._check_values(model, starts.T)
        starts, logp = model.states_at(starts[model.parameters])
        self._require(np.isfinite(logp).all(), "a chain is where the density is zero")
        state = sampler.start(at=starts)
        # The seed's own streams would repeat the random numbers that the stored draws have used.
        state.streams ^= np.random.default_rng(int(self.number("iterations")) + 1).integers(
            2**63, size=4, dtype=state.streams.dtype
        )
        return state


def _integer_slots(stages: list[Stage]) -> Iterator[Array]:
    for stage in stages:
        if isinstance(stage, Recurrence):
            yield from _integer_slots([member.stage for member in stage.members])
        elif isinstance(stage, Assign | Reduce) and stage.expr.is_integer:
            yield stage.out
