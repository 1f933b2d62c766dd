"""Reading a spec: its file, then the overrides, then its data."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mhcli import guard, limits
from mhcli.errors import InputError, Place
from mhcli.spec import reading
from mhcli.spec.callables import referenced
from mhcli.spec.data import Data
from mhcli.spec.document import Marks, parse_yaml
from mhcli.spec.loaded import LoadedSpec, check_spec, files_named, plain_values
from mhcli.spec.overrides import apply_override, assign
from mhcli.spec.read_section import Read
from mhcli.spec.validation import show_value
from mhcli.tables import decode, origin_of, read_bytes
from mhcli.text import counted


def load_spec(
    source: str | Path | Mapping[str, Any],
    overrides: Sequence[str] = (),
    values: Mapping[str, Any] | None = None,
    data_files: Sequence[str] = (),
    keys: Mapping[str, Any] | None = None,
) -> LoadedSpec:
    """Load a spec from a file, from standard input ("-") or from a mapping.

    `overrides` are `--set` strings. `values` are top-level keys from flags, which win over them; None means not
    given. `data_files` replace the spec's data files, and any inline values of the same names. `keys` are top-level
    keys from Python, where None is a value too.
    """
    notes: list[str] = []
    if isinstance(source, Mapping):
        raw, marks, folder = _from_python(source), Marks("<spec>"), Path()
    else:
        raw, marks = _from_file(source, notes)
        folder = Path(source).parent
    # An override leaves a file unread, but it is still the spec's.
    named = files_named(raw)
    for key, value in _from_python(keys or {}).items():
        raw, marks = assign(raw, marks, [key], value, Marks(f"{key}="))
    for override in overrides:
        raw, marks = apply_override(raw, marks, override)
    for key, value in (values or {}).items():
        if value is not None:
            flag = Marks(f"--{key.replace('_', '-')}")
            raw, marks = assign(raw, marks, [key], plain_values(value, flag.place), flag)
    spec, statements = check_spec(raw, marks)
    for name in (*named, *files_named(raw)):
        guard.reading(_locate(name, folder), "the spec names this file as its input")

    listed = isinstance(spec.data, list)
    items = spec.data if listed else [spec.data] * (spec.data is not None)
    sources = [(item, marks.find("data", index) if listed else marks.find("data")) for index, item in enumerate(items)]
    starts = spec.init if isinstance(spec.init, list) else [spec.init]
    paths = list(data_files) or [item for item in items if isinstance(item, str)]
    paths += {start for start in starts if isinstance(start, str)}
    if paths.count("-") + (not isinstance(source, Mapping) and str(source) == "-") > 1:
        raise InputError("standard input can be read only once", hint="Give the spec or the data as a file.")
    if data_files:
        data, kept = _replace_files(sources, data_files, spec.read)
        spec = spec.model_copy(update={"data": kept})
    else:
        data = _read_sources(sources, folder, marks.file, spec.read)
    reading.apply(spec.read, data)
    reading.check(spec.read, data, lambda *path: marks.find("read", *path).place)
    if len(starts) > spec.chains:
        message = f"init lists {len(starts):,} starts, for {counted(spec.chains, 'chain')}"
        raise InputError(message, marks.find("init").place, "Raise 'chains', or list fewer.")
    start_files = {
        path: _read_starts(path, marks.find("init", position), folder, marks.file, notes)
        for position, path in enumerate(starts)
        if isinstance(path, str)
    }
    return LoadedSpec(spec, folder, statements, data, list(dict.fromkeys(notes + data.notes)), marks, start_files)


def _read_starts(path: str, marks: Marks, folder: Path, spec_file: str, notes: list[str]) -> Data:
    starts = _read_sources([(path, marks)], folder, spec_file, Read(), "file of starts")
    for name in [name for name in (*starts.values, *starts.unusable) if name.startswith(".RNG.")]:
        starts.values.pop(name, None), starts.unusable.pop(name, None)
        starts.notes.append("The .RNG entries of the starts are JAGS's own, and are left out: 'seed' seeds the chains.")
    for name, reason in starts.unusable.items():
        hint = "A file of starts is for one chain, and gives each parameter's numbers under its own name."
        raise InputError(f"the start of '{name}' cannot be used: {reason}", starts.place(name), hint)
    for name in starts.values:
        if text := starts.why_text(name):
            hint = "Only the spec itself can give an expression or a distribution as a start."
            raise InputError(f"the start of '{name}' must be finite numbers, not {show_value(text[1])}", text[0], hint)
    notes += starts.notes
    return starts


def _from_file(path: str | Path, notes: list[str]) -> tuple[dict[str, Any], Marks]:
    origin = origin_of(path)
    raw, marks = parse_yaml(decode(read_bytes(path, limits.YAML_BYTES), origin, notes), origin)
    if not isinstance(raw, dict):
        problem = "the spec is empty" if raw is None else "a spec must be a YAML mapping with the key 'target'"
        raise InputError(problem, marks.place, "'mhcli init' writes one to start from.")
    marks.line = None
    return raw, marks


def _from_python(source: Mapping[str, Any]) -> dict[str, Any]:
    given = {key: referenced(value) if key == "functions" else value for key, value in source.items()}
    raw: dict[str, Any] = plain_values({key: value for key, value in given.items() if key != "data"}, Place("<spec>"))
    if "data" in source:
        data = source["data"]
        raw["data"] = list(map(_python_source, data)) if isinstance(data, list | tuple) else _python_source(data)
    return raw


def _python_source(source: Any) -> Any:
    """A path as text, and anything with items, a data frame for one, as a dict whose arrays stay arrays."""
    if hasattr(source, "items"):
        return {str(name): value for name, value in source.items()}
    return os.fspath(source) if isinstance(source, os.PathLike) else source


def _read_sources(
    sources: list[tuple[Any, Marks]], folder: Path, spec_file: str, read: Read, what: str = "data file"
) -> Data:
    data = Data(is_fresh=True)
    for source, marks in sources:
        if isinstance(source, dict):
            data.add_values(source, marks, read)
            continue
        # A path typed after --set is relative to where it was typed, like any other on the command line.
        path = _locate(source, folder) if marks.file == spec_file or not os.path.exists(source) else source
        try:
            data.add_file(path, read)
        except InputError as error:
            if path == "-" or os.path.isfile(path):
                raise
            hint = error.hint or "A path in a spec is relative to the spec's folder."
            raise InputError(f"{what} {str(path)!r}: {error.message}", marks.place, hint) from None
    return data


def _locate(written: str, folder: Path) -> str | Path:
    if written == "-":
        return written
    path = folder / (os.path.expanduser(written) if "\0" not in written else written)
    from_windows = folder / written.replace("\\", "/")
    return from_windows if not os.path.exists(path) and os.path.exists(from_windows) else path


def _replace_files(sources: list[tuple[Any, Marks]], data_files: Sequence[str], read: Read) -> tuple[Data, list[Any]]:
    data = Data(is_fresh=True)
    for path in data_files:
        data.add_file(path, read)
    from_files = {*data.values, *data.unusable}
    kept: list[Any] = list(data_files)
    for source, marks in sources:
        if isinstance(source, dict) and (inline := {k: v for k, v in source.items() if k not in from_files}):
            data.add_values(inline, marks, read)
            kept.append(inline)
    return data, kept
