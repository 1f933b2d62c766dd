"""Telling the text formats apart by their content."""

from collections.abc import Mapping

from mhcli.draws.columns import from_table
from mhcli.draws.formats import coda, getdist
from mhcli.draws.formats.cmdstan import is_cmdstan, read_cmdstan
from mhcli.draws.lines import content, delimiter_of, is_float, numeric_rows, without_cut_line
from mhcli.draws.value import Draws
from mhcli.errors import InputError, Place
from mhcli.tables import decode
from mhcli.tables.table import parse_table

_HEAD_CHARACTERS = 2**20
_HEAD_LINES = 50


def read_texts(contents: Mapping[str, bytes]) -> list[tuple[str, Draws]]:
    """The draws in these files, given by name. They are read together because CODA spreads one run over several."""
    parts, indexes, chains = [], {}, {}
    for origin, raw in contents.items():
        notes: list[str] = []
        text = decode(raw, origin, notes)
        head = text[: text.find("\n", _HEAD_CHARACTERS) + 1 or None].split("\n")[:_HEAD_LINES]
        if is_cmdstan(text):
            parts.append((origin, read_cmdstan(without_cut_line(text, origin, notes), origin, notes)))
        elif coda.is_index(head):
            indexes[origin] = text
        elif (names := getdist.parameter_names(head, origin)) is not None:
            parts.append((origin, getdist.read_getdist(without_cut_line(text, origin, notes), names, origin, notes)))
        elif coda.is_chain(head) and not head[0].startswith("#"):
            chains[origin] = text
        else:
            parts.append((origin, _read_table(without_cut_line(text, origin, notes), head, origin, notes)))
    return parts + coda.read_coda(indexes, chains)


def _read_table(text: str, head: list[str], origin: str, notes: list[str]) -> Draws:
    number, first = next(content(head), (1, ""))
    delimiter = delimiter_of(first)
    if number == 1 and first and all(map(is_float, first.split(delimiter))):
        rows = numeric_rows(text.split("\n"), origin, delimiter)
        notes.append(f"{origin}: there is no header, so each column is read as an element of x, in one chain")
        return Draws({"x": rows[None] if rows.shape[1] > 1 else rows.T}, notes=notes)
    if first.lstrip().startswith(("{", "target:", "data:")):
        raise InputError("this looks like a spec or JSON, not draws", Place(origin), "`mhcli run` samples a spec.")
    if first.startswith("variable,mean,sd,"):
        raise InputError("this is a summary, not the draws themselves", Place(origin))
    return from_table(parse_table(text, origin, notes), origin)
