"""Finding the run that `--resume` goes on with, and making sure that it is the same run."""

import hashlib
import json
import os
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.auto import build_sampler
from mhcli.draws import Draws, read_draws
from mhcli.draws.checkpoint import Column, Spool, has_checkpoint, is_spent, read_checkpoint
from mhcli.draws.value import STATS, keyed_arrays
from mhcli.errors import InputError, Place
from mhcli.running.destination import Destination
from mhcli.running.restore import stored_data
from mhcli.running.saved_state import SavedState
from mhcli.sampling.outputs import Output
from mhcli.sampling.sampler import Sampler
from mhcli.sampling.state import State
from mhcli.spec import LoadedSpec, restore_spec
from mhcli.spec.callables import digest, is_callable
from mhcli.text import shortened

# These say how far to go and where files lie. The data and the functions are compared by their content.
_FREE_TO_CHANGE = ("draws", "until", "output", "data", "functions")
_LISTED_CHANGES = 5


@dataclass
class Earlier:
    """A finished run, or the checkpoint of an unfinished one."""

    origin: str
    draws: Draws
    saved: SavedState
    is_finished: bool
    spool: Spool | None = None


def find_earlier(destination: Destination) -> Earlier | None:
    path, folder = destination.path, destination.folder
    if path is None or folder is None:
        raise InputError("only a run that is written to a file can be resumed", hint="Name the file with -o.")
    if has_checkpoint(folder) and not is_spent(folder, path):
        draws, spool = read_checkpoint(folder)
        return Earlier(folder, draws, SavedState(draws.extras, folder), False, spool)
    if destination.format != "npz" or not os.path.exists(path):
        return None
    draws = read_draws([path])
    return Earlier(path, draws, SavedState(draws.extras, path), True)


def without_derived(earlier: Earlier) -> tuple[Earlier, str | None]:
    """What `derive` added is no part of the run, which cannot extend it. The warning says how to get it back."""
    if not (derived := earlier.draws.meta.get("derived")):
        return earlier, None
    variables = {name: array for name, array in earlier.draws.variables.items() if name not in derived["variables"]}
    warning = f"The derived variables are dropped. 'mhcli derive' adds them again: {'; '.join(derived['definitions'])}"
    return replace(earlier, draws=replace(earlier.draws, variables=variables)), warning


def seconds_at_stake(folder: str) -> float:
    """How long the run whose checkpoint this is has lasted; 0 if that cannot be told."""
    try:
        return SavedState(read_checkpoint(folder)[0].extras, folder).number("seconds")
    except InputError:
        return 0.0


def columns_of(variables: list[Output], stats: list[Output]) -> list[Column]:
    return [
        Column(prefix + each.name, "int64" if each.is_integer else "float64", each.slots.shape)
        for prefix, outputs in (("", variables), (STATS, stats))
        for each in outputs
    ]


def function_digests(loaded: LoadedSpec) -> dict[str, str]:
    digests = {}
    for name, reference in loaded.spec.functions.items():
        if is_callable(reference):
            digests[name] = digest(reference)
            continue
        file, _, function = reference.rpartition(":")
        try:
            digests[name] = hashlib.sha256(function.encode() + b":" + (loaded.folder / file).read_bytes()).hexdigest()
        except (OSError, ValueError):
            digests[name] = ""
    return digests


def as_first_read(earlier: Earlier, loaded: LoadedSpec, sampler: Sampler) -> LoadedSpec | None:
    """The spec with its data read as the run first read it, if that was before 0.4 and differs.

    Codes were numbers then, dates were sorted as text, and accents kept the encoding that the file gave them.
    """
    if not isinstance(spec := earlier.draws.meta.get("spec"), dict):
        return None
    if any(_reading_changes(spec.get("read"), loaded.resolved()["read"])):  # it has findings of its own
        return None
    data, respelt = loaded.data.settled(), dict[str, Array]()
    for name, old in stored_data(earlier.draws, earlier.origin).items():
        new = data.values.get(name, old)
        if old.dtype.kind == new.dtype.kind == "U" and not np.array_equal(old, new):
            composed = [unicodedata.normalize("NFC", each) for each in old.ravel().tolist()]
            respelt |= {name: old} if composed == new.ravel().tolist() else {}
    if not respelt and sampler.loaded.spec.read == loaded.spec.read:
        return None
    return replace(loaded, data=replace(data, values=data.values | respelt))


def take_up(earlier: Earlier, sampler: Sampler, allow_code: bool) -> tuple[Sampler, State, bool]:
    """The sampler and the state to go on with, and whether they go on exactly."""
    if not isinstance(earlier.draws.meta.get("spec"), dict):
        raise earlier.saved.damaged("it has no spec")
    # Restoring gives keys that the file's version did not have their defaults.
    before = restore_spec(earlier.draws.meta["spec"], stored_data(earlier.draws, earlier.origin), earlier.origin)
    if before.spec.seed is None:
        raise earlier.saved.damaged("it has no seed")
    if changes := [*_spec_changes(before, sampler.loaded), *_content_changes(before, earlier, sampler)]:
        listed = "".join(f"\n  {change}" for change in changes[:_LISTED_CHANGES])
        hint = "Undo that, choose another output, or leave out --resume to start afresh."
        raise InputError(f"cannot resume this run, because it has changed:{listed}", Place(earlier.origin), hint)
    _check_draws(earlier, sampler)
    sampler.seed = before.spec.seed
    if (state := earlier.saved.exactly(sampler)) is not None:
        return sampler, state, True
    sampler = build_sampler(sampler.loaded, allow_code)
    sampler.seed = before.spec.seed
    return sampler, earlier.saved.by_name(sampler), False


def _spec_changes(before: LoadedSpec, now: LoadedSpec) -> Iterator[str]:
    old, new = before.resolved(), now.resolved()
    for key in new:
        if key in _FREE_TO_CHANGE or (key == "seed" and new[key] is None):
            continue
        if key == "target":
            yield from _statement_changes(old[key], new[key])
        elif key == "read":
            yield from _reading_changes(old[key], new[key])
        else:
            yield from _differences(key, old[key], new[key])


def _reading_changes(old: Any, new: dict[str, Any]) -> Iterator[str]:
    """The other settings show in the data itself."""
    for key in ("text", "levels", "dates", "drop_missing"):
        yield from _differences(f"read.{key}", old.get(key) if isinstance(old, dict) else None, new.get(key))


def _statement_changes(old: list[str], new: list[str]) -> Iterator[str]:
    def lacking(these: list[str], others: list[str]) -> list[str]:
        known = {"".join(text.split()) for text in others}
        return [shortened(text, 100) for text in these if "".join(text.split()) not in known]

    gone, added = lacking(old, new), lacking(new, old)
    yield from (f"target had '{text}'" for text in gone[:2])
    yield from (f"target now has '{text}'" for text in added[:2])
    if not gone and not added and "".join("".join(old).split()) != "".join("".join(new).split()):
        yield "target has its statements in another order, or one of them more or less often"


def _differences(path: str, old: Any, new: Any) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _differences(f"{path}.{key}", old.get(key), new.get(key))
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for position, pair in enumerate(zip(old, new, strict=True)):
            yield from _differences(f"{path}.{position}", *pair)
    elif old != new:
        was, now = (shortened(json.dumps(each, ensure_ascii=False), 60) for each in (old, new))
        yield f"{path} was {was}, and is now {now}"


def _content_changes(before: LoadedSpec, earlier: Earlier, sampler: Sampler) -> Iterator[str]:
    old, new = before.data.values, sampler.model.given_data
    for name in old | new:
        if name not in old or name not in new:
            yield f"data '{name}' is {'now' if name in new else 'no longer'} used"
        elif old[name].shape != new[name].shape:
            yield f"data '{name}' had shape {old[name].shape}, and now has {new[name].shape}"
        elif (old[name].dtype.kind == "U") != (new[name].dtype.kind == "U"):
            yield f"data '{name}' has changed between text and numbers"
        elif (differs := (old[name] != new[name]) & ((old[name] == old[name]) | (new[name] == new[name]))).any():
            index = np.unravel_index(np.argmax(differs), differs.shape)
            place = sampler.loaded.data.place(name, int(index[0]) if index else None)
            yield f"data '{name}' had {old[name][index]} where it now has {new[name][index]} ({place})"
    saved = earlier.saved.record.get("functions")
    for name, own in function_digests(sampler.loaded).items():
        if not isinstance(saved, dict) or saved.get(name) != own:
            yield f"the function '{name}', or the file that holds it, is not the same"


def _check_draws(earlier: Earlier, sampler: Sampler) -> None:
    draws, spec = earlier.draws, sampler.spec
    if spec.until is None and draws.draws > spec.draws:
        message = f"this run has {draws.draws:,} draws already, more than the {spec.draws:,} asked for"
        raise InputError(message, Place(earlier.origin), "Ask for at least as many, or cut it with 'mhcli export'.")
    arrays = keyed_arrays(draws)
    for column in columns_of(sampler.variables, [Output("logp", np.array(0))]) if arrays else ():
        if column.key not in arrays or arrays[column.key].shape != (spec.chains, draws.draws, *column.shape):
            raise earlier.saved.damaged(f"the draws of '{column.key}' are missing or have another shape")
    if any(array.shape != (spec.chains, draws.draws) for array in draws.stats.values()):
        raise earlier.saved.damaged("the sampler's records have another shape")
