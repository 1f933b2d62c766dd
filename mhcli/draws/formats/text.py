"""Telling the text formats apart by their content."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mhcli.draws.columns import from_table
from mhcli.draws.formats import coda, getdist
from mhcli.draws.formats.cmdstan import is_cmdstan, plain_names, read_cmdstan
from mhcli.draws.formats.large_table import read_large_table
from mhcli.draws.lines import content, delimiter_of, is_float, numeric_rows, without_cut_line
from mhcli.draws.value import Draws
from mhcli.errors import InputError, Place
from mhcli.tables import Table, decode
from mhcli.tables.table import parse_table

_HEAD_CHARACTERS = 2**20
_HEAD_LINES = 50
_MRBAYES_RUN = re.compile(r'^"?\[ID: [0-9]+\]"?[\t,; ]*$', re.MULTILINE)


def read_texts(contents: Mapping[str, bytes | None]) -> list[tuple[str, Draws]]:
    """The draws in these files, given by name. They are read together because CODA spreads one run over several.

    None stands for a large CODA chain, which is left on disk.
    """
    parts, indexes, chains = [], {}, {}
    means = coda.tables_among(contents)
    for origin, raw in contents.items():
        if origin in means:
            continue
        if raw is None:
            chains[origin] = ""
            continue
        notes: list[str] = []
        text = decode(raw, origin, notes)
        head = text[: text.find("\n", _HEAD_CHARACTERS) + 1 or None].split("\n")[:_HEAD_LINES]
        if is_cmdstan(text):
            runs = _joined_files(without_cut_line(text, origin, notes), head[0], origin, notes)
            parts += [(origin, read_cmdstan(run, origin, notes)) for run in runs]
        elif coda.is_index(head):
            indexes[origin] = text
        elif (names := getdist.parameter_names(head, origin)) is not None:
            text = without_cut_line(text, origin, notes)
            runs = _joined_files(text, head[0], origin, notes) if getdist.header_names(head[0]) else iter([text])
            parts += [(origin, getdist.read_getdist(run, names, origin, notes)) for run in runs]
        elif coda.is_chain(head) and not head[0].startswith("#"):
            chains[origin] = text
        else:
            parts.append((origin, _read_table(without_cut_line(text, origin, notes), head, origin, notes)))
    parts += coda.read_coda(indexes, chains)
    parts[0][1].notes += [f"{origin}: left out, since it holds means and not draws" for origin in means]
    return parts


def read_columns(table: Table, origin: str, headers: Sequence[int] = ()) -> Draws:
    """A table from any kind of file. `headers` are the lines on which its header comes again."""
    if getdist.is_weighted(table):
        return getdist.from_weighted_table(table, origin)
    return from_table(table, origin, headers)


def _joined_files(text: str, first_line: str, origin: str, notes: list[str]) -> Iterator[str]:
    """Each of the files that `cat` has joined, after as many blank lines as keep its lines' numbers."""
    first, *others = text.split(f"\n{first_line}\n") if re.search("[a-z]", first_line) else [text]
    if not others:
        yield text
        return
    notes.append(f"{origin}: it holds {len(others) + 1:,} files one after another, and each is read as a chain")
    yield first + "\n"
    above = first.count("\n") + 1
    for position, other in enumerate(others, 1):
        yield "\n" * above + f"{first_line}\n{other}" + "\n" * (position < len(others))
        above += other.count("\n") + 2


def read_large(path: str) -> Draws | None:
    """As `read_texts` would read it, if it is a large and regular table, plain or CmdStan's."""
    if (large := read_large_table(path)) is None or not large.lines:
        return None
    notes: list[str] = []
    try:
        text = decode(large.head.encode(), path, notes)
        head = text.split("\n")[:_HEAD_LINES]
        if is_cmdstan(text):
            names = plain_names(large.outline)
            is_regular = names is not None and len(names) == len(large.columns)
            return read_cmdstan("\n".join(large.outline), path, notes, large.columns) if is_regular else None
        if getdist.parameter_names(head, path) is not None or _is_no_table(head, path):
            return None
        table = parse_table(text, path, notes)
    except InputError:
        return None
    # The general reader has judged the first piece. The rest is read alike if it took every row there as plain numbers.
    columns, seen = large.columns[len(large.columns) - len(table.columns) :], len(table.lines)
    if notes or len(columns) != len(table.columns) or not np.array_equal(table.lines, large.lines[:seen]):
        return None
    for own, all_of_it in zip(table.columns.values(), columns, strict=True):
        if own.dtype.kind == "U" or not np.array_equal(own, all_of_it[:seen], equal_nan=True):
            return None
    whole = dict(zip(table.columns, columns, strict=True))
    return read_columns(replace(table, columns=whole, lines=large.lines), path)


def _is_no_table(head: list[str], origin: str) -> bool:
    """Whether it has no header. What is no draws at all is refused."""
    number, first = next(content(head), (1, ""))
    if first.lstrip().startswith(("{", "target:", "data:")):
        raise InputError("this looks like a spec or JSON, not draws", Place(origin), "`mhcli run` samples a spec.")
    if first.startswith("variable,mean,sd,"):
        raise InputError("this is a summary, not the draws themselves", Place(origin))
    return number == 1 and bool(first) and all(map(is_float, first.split(delimiter_of(first))))


def _read_table(text: str, head: list[str], origin: str, notes: list[str]) -> Draws:
    if _is_no_table(head, origin):
        rows = numeric_rows(text.split("\n"), origin, delimiter_of(head[0]))
        notes.append(f"{origin}: there is no header, so each column is read as an element of x, in one chain")
        if rows.shape[1] > 2 and np.all(rows[:, 0] > 0):
            notes.append(f"{origin}: if its first column is GetDist's weight, put its .paramnames file beside it")
        return Draws({"x": rows[None] if rows.shape[1] > 1 else rows.T}, notes=notes)
    if _MRBAYES_RUN.match(text):
        text = _MRBAYES_RUN.sub("#", text)
    table = parse_table(text, origin, notes)
    return read_columns(table, origin, _repeated_headers(text, table))


def _repeated_headers(text: str, table: Table) -> list[int]:
    if table.lines[-1] - table.lines[0] < len(table.lines):
        return []
    lines = text.split("\n")
    header = lines[table.header_line - 1]
    return [number for number, line in enumerate(lines, 1) if line == header and number > table.header_line]
