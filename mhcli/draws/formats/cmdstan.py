"""CmdStan's and RStan's CSV: one chain, with its settings in comments."""

import itertools
import math
import re
from contextlib import suppress

from mhcli.arrays import Array
from mhcli.draws import approximations
from mhcli.draws.columns import from_columns, from_table
from mhcli.draws.lines import content, is_comment, numeric_rows
from mhcli.draws.value import Draws
from mhcli.errors import InputError, Place
from mhcli.tables.cells import narrow
from mhcli.tables.table import parse_table
from mhcli.text import counted

_SETTING = re.compile(r'"?#\s*(\w+)\s*=\s*(\w+)')
_ROW = re.compile(r'[\s"]*[-+−]?([0-9.]|(inf|nan)\b)', re.IGNORECASE)
_SIGNATURE = re.compile(r'^"?#\s*(stan_version_major|num_samples|save_warmup)\s*=', re.MULTILINE)


def is_cmdstan(text: str) -> bool:
    return _SIGNATURE.search(text, 0, 20_000) is not None


def read_cmdstan(text: str, origin: str, notes: list[str], columns: list[Array] | None = None) -> Draws:
    """With `columns`, the numbers have been read, and the text needs only a digit for each row."""
    lines = [line.lstrip('"') if line.startswith('"#') else line for line in text.split("\n")]
    head = list(itertools.islice(filter(None, lines), 200))
    settings = {found[1]: found[2] for line in reversed(head) if (found := _SETTING.match(line))}
    if settings.get("method", "sample") not in ("sample", "generate_quantities"):
        raise InputError(f"this is the output of CmdStan's {settings['method']}, not a Markov chain", Place(origin))
    # RStan names no method, but only its algorithm.
    algorithm, title = settings.get("algorithm", "").lower(), head[0].lower()
    if algorithm in ("lbfgs", "bfgs", "newton") or "point estimate" in title:
        raise InputError("this is the output of Stan's optimiser, not a Markov chain", Place(origin))
    warm_up = _warm_up_rows(lines, settings)
    is_complete = _count_rows(lines) - warm_up >= _saved_rows(settings, "num_samples")
    if not text.endswith("\n") and _ROW.match(lines[-1]) and not is_complete:
        notes.append(f"{Place(origin, len(lines))}: left out the last line, which is cut off")
        lines.pop()
    draws = _read_rows(lines, origin, notes, columns)
    if warm_up and warm_up >= draws.draws:
        raise InputError("this run stopped during its warm-up, so it holds no draws", Place(origin))
    if warm_up:
        notes.append(f"left out {counted(warm_up, 'saved warm-up draw')} of each CmdStan chain")
    if name := settings.get("model"):
        draws.meta["model_name"] = name
    if algorithm in ("meanfield", "fullrank") or "(variational bayes)" in title:
        approximations.mark(draws, approximations.VARIATIONAL)
    return draws.after(warm_up)


def plain_names(lines: list[str]) -> list[str] | None:
    """The header's, unless it is other than CmdStan writes it."""
    header = next(content(lines), (0, ""))[1].strip()
    names = header.split(",")
    return names if len(set(names)) == len(names) and re.fullmatch(r"\w[\w.:]*(,\w[\w.:]*)*", header) else None


def _read_rows(lines: list[str], origin: str, notes: list[str], columns: list[Array] | None) -> Draws:
    if (names := plain_names(lines)) is not None:
        if columns is None:
            number = next(content(lines))[0]
            with suppress(InputError):
                columns = list(map(narrow, numeric_rows(lines[number:], origin, ",", number + 1).T))
        if columns is not None and len(columns) == len(names):
            return from_columns({name: columns[k][None] for k, name in enumerate(names)}, origin, notes)
    # The file has been through a spreadsheet, or is damaged; the general reader copes or says where.
    text = "\n".join("" if is_comment(line) else line for line in lines)
    return from_table(parse_table(text, origin, notes), origin)


def _count_rows(lines: list[str]) -> int:
    return sum(1 for line in lines if _ROW.match(line))


def _warm_up_rows(lines: list[str], settings: dict[str, str]) -> int:
    for index, line in enumerate(lines):
        if line.startswith("# Adaptation terminated"):
            return _count_rows(lines[:index])
    if settings.get("save_warmup", "0").lower() not in ("1", "true") or settings.get("algorithm") == "fixed_param":
        return 0
    return _saved_rows(settings, "num_warmup" if "num_warmup" in settings else "warmup")


def _saved_rows(settings: dict[str, str], key: str) -> int:
    count, thin = (int(text) if re.fullmatch("[0-9]{1,15}", text := settings.get(k, "")) else 0 for k in (key, "thin"))
    return math.ceil(count / max(thin, 1))
