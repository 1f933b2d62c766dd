"""The binary files of Arrow, Stata, SPSS and R, read by the libraries of the `data` extra."""

import dataclasses
import io
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from mhcli.errors import InputError, Place
from mhcli.spec.r_classes import with_class
from mhcli.spec.values import Labelled, Unusable, check_size

Variables = list[tuple[str, Any]]


class Format(NamedTuple):
    title: str
    library: str
    signatures: tuple[bytes, ...]
    suffixes: tuple[str, ...]
    reader: Callable[[bytes, Place, str | None], Variables]
    has_encoding: bool = True


def format_of(raw: bytes, suffix: str) -> Format | None:
    by_content = (each for each in _FORMATS if raw.startswith(each.signatures) and b"\0" in raw[:2000])
    return next(by_content, None) or next((each for each in _FORMATS if suffix in each.suffixes and _is_own(raw)), None)


def _is_own(raw: bytes) -> bool:
    """Old Stata files have no signature, and that of R's ASCII form could start a table."""
    return b"\0" in raw[:200] or raw.startswith((b"A\n", b"RDA"))


def read(format: Format, raw: bytes, origin: str, encoding: str | None) -> dict[str, Any]:
    place = Place(origin)
    try:
        import_module(format.library)
    except ImportError:
        hint = "Install mhcli with its 'data' extra, or save the file as CSV."
        raise InputError(f"reading {format.title} needs {format.library}", place, hint) from None
    try:
        with warnings.catch_warnings(action="ignore"):
            variables = format.reader(raw, place, encoding)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own
        cause = " ".join(str(error).split())[:80] or type(error).__name__
        remedy = "If its text is not Unicode, set read.encoding." if "decode" in cause or "encoding" in cause else None
        raise InputError(f"this is not {format.title}, or it is damaged ({cause})", place, remedy) from None
    found: dict[str, Any] = {}
    for name, value in variables:
        if name in found:
            raise InputError(f"two variables are named '{name}'", place, "Rename one.")
        found[name] = value
    if not found:
        raise InputError("the file holds no variables", place)
    return found


def _parquet(raw: bytes, place: Place, _: str | None) -> Variables:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(raw))
    check_size(file.metadata.num_rows, "the table", place)
    return _arrow_columns(file.read(use_threads=False))


def _feather(raw: bytes, place: Place, _: str | None) -> Variables:
    import pyarrow.ipc

    return _arrow_columns(pyarrow.ipc.open_file(pyarrow.BufferReader(raw)).read_all())


def _arrow_columns(table: Any) -> Variables:
    table.validate(full=True)
    columns = zip(table.column_names, table.unify_dictionaries().columns, strict=True)
    return [(name, _arrow_values(column)) for name, column in columns if not name.startswith("__index_level_")]


def _arrow_values(column: Any) -> Any:
    from pyarrow import types

    kind = column.type
    if types.is_dictionary(kind) and kind.ordered and column.num_chunks:
        return Labelled(column.to_pylist(), column.chunk(0).dictionary.to_pylist())
    if types.is_floating(kind) or (types.is_integer(kind) and not column.null_count):
        return column.to_numpy()
    if types.is_decimal(kind):
        return [each if each is None else int(each) if kind.scale <= 0 else float(each) for each in column.to_pylist()]
    if types.is_duration(kind):
        return Unusable("it holds durations; save them as numbers")
    return column.to_pylist()


def _readstat(function: str, raw: bytes, place: Place, encoding: str | None) -> Variables:
    """Missing values of every kind, SPSS's user-defined ones too, come as None or NaN."""
    import pyreadstat

    columns, about = getattr(pyreadstat, function)(io.BytesIO(raw), encoding=encoding, output_format="dict")
    variables = []
    for name, column in columns.items():
        values, names = list(column), about.variable_value_labels.get(name)
        is_coded = names and not any(isinstance(each, str) for each in values)
        variables.append((name, Labelled.by_code(values, names) if is_coded else values))
    return variables


class _Frame(dict[str, Any]):
    pass


def _r_objects(raw: bytes, place: Place, encoding: str | None) -> Variables:
    """An .rds holds one frame or list, and an .RData named objects, of which frames give their columns."""
    import rdata

    classes = ("ordered", "factor", "Date", "POSIXct", "integer64", "haven_labelled", "data.frame")
    compact = dict(rdata.parser.DEFAULT_ALTREP_MAP)
    for kind in (b"compact_intseq", b"compact_realseq"):
        compact[kind] = partial(_r_sequence, compact[kind], place)
    extension = ".rda" if raw.startswith(b"RD") else ".rds"
    parsed = rdata.parser.parse_data(raw, extension=extension, altrep_constructor_dict=compact)
    constructors: Any = dict.fromkeys(classes, _r_object)
    content = rdata.conversion.convert(parsed, constructors, default_encoding=encoding or "utf-8")
    if not isinstance(content, dict):
        raise InputError("the data has no names", place, "Save a data frame, or a list with names.")
    variables: Variables = []
    for name, value in content.items():
        # R has no scalars. Outside a frame, a vector of one element is taken for one, as in a dump.
        is_scalar = not isinstance(content, _Frame) and isinstance(value, np.ndarray) and value.shape == (1,)
        own = value if isinstance(value, _Frame) else {name: value.reshape(()) if is_scalar else value}
        variables += [(str(key), _r_variable(each)) for key, each in own.items()]
    return variables


def _r_sequence(expand: Callable[[Any], Any], place: Place, state: Any) -> Any:
    """R saves `a:b` as three numbers. rdata expands any length, and drops the end of one that falls."""
    length, start, step = state.value
    check_size(int(length), "a sequence", place)
    info, first = expand(dataclasses.replace(state, value=np.array([1, start, 1])))
    return info, (start + step * np.arange(length)).astype(first.dtype)


def _r_object(value: Any, attributes: Mapping[str, Any]) -> Any:
    def attribute(name: str) -> list[Any]:
        return list(np.ravel(attributes.get(name, ())).tolist())

    if "data.frame" in attribute("class"):
        return _Frame(value)
    array = value if isinstance(value, np.ndarray) else np.asarray(value)
    if "factor" in attribute("class"):
        by_code: dict[Any, Any] = {None: None, **dict(enumerate(attribute("levels"), start=1))}
        array = np.array([by_code[code] for code in array.tolist()], dtype=object)
    # rdata gives a vector with names as an xarray.
    names = next(iter(getattr(attributes.get("labels"), "coords", {}).values()), ())
    return with_class(array, attribute, np.ravel(names).tolist())


def _r_variable(value: Any) -> Any:
    is_array = isinstance(value, Labelled | Unusable) or hasattr(value, "__array__")
    return value if is_array else Unusable("it is an R list or function, not numbers or text")


_FORMATS = (
    Format("a Parquet file", "pyarrow", (b"PAR1",), (), _parquet, has_encoding=False),
    Format("a Feather file", "pyarrow", (b"ARROW1",), (), _feather, has_encoding=False),
    Format("a Stata file", "pyreadstat", (b"<stata_dta>",), (".dta",), partial(_readstat, "read_dta")),
    Format("an SPSS file", "pyreadstat", (b"$FL2", b"$FL3"), (".sav",), partial(_readstat, "read_sav")),
    Format("a file of R", "rdata", (b"X\n\0\0\0", b"RDX2\n", b"RDX3\n"), (".rds", ".rda", ".rdata"), _r_objects),
)
