"""CmdStan's CSV: one chain, with its settings in comments."""

import math
import re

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


def read_cmdstan(text: str, origin: str, notes: list[str]) -> Draws:
    lines = [line.lstrip('"') if line.startswith('"#') else line for line in text.split("\n")]
    settings = {found[1]: found[2] for line in reversed(lines[:200]) if (found := _SETTING.match(line))}
    if settings.get("method", "sample") not in ("sample", "generate_quantities"):
        raise InputError(f"this is the output of CmdStan's {settings['method']}, not a Markov chain", Place(origin))
    warm_up = _warm_up_rows(lines, settings)
    is_complete = _count_rows(lines) - warm_up >= _saved_rows(settings, "num_samples")
    if not text.endswith("\n") and _ROW.match(lines[-1]) and not is_complete:
        notes.append(f"{Place(origin, len(lines))}: left out the last line, which is cut off")
        lines.pop()
    draws = _read_rows(lines, origin, notes)
    if warm_up >= draws.draws:
        raise InputError("this run stopped during its warm-up, so it holds no draws", Place(origin))
    if warm_up:
        notes.append(f"left out {counted(warm_up, 'saved warm-up draw')} of each CmdStan chain")
    if name := settings.get("model"):
        draws.meta["model_name"] = name
    return draws.after(warm_up)


def _read_rows(lines: list[str], origin: str, notes: list[str]) -> Draws:
    number, header = next(content(lines), (0, ""))
    names = header.strip().split(",")
    if len(set(names)) == len(names) and re.fullmatch(r"\w[\w.:]*(,\w[\w.:]*)*", header.strip()):
        try:
            rows = numeric_rows(lines[number:], origin, ",", number + 1)
        except InputError:
            rows = None
        if rows is not None and rows.shape[1] == len(names):
            return from_columns({name: narrow(rows[None, :, k]) for k, name in enumerate(names)}, origin, notes)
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
