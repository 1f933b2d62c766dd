"""Dates that are written as text, and their order in time."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import cache

_MONTHS = "january february march april may june july august september october november december"
_STRFTIME = {"%Y": "YYYY", "%y": "YY", "%m": "MM", "%b": "MMM", "%B": "MMM", "%d": "DD", "%e": "DD"}
_TIME_FORMAT = re.compile(r"[\sT]+(%[HIT]|hh?:).*", re.IGNORECASE)
_GAP = r"[\s,./_年月-]"
_TIME = (
    r"[日.]?(?:(?:T|[\s,:]+)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?\s*(?P<half>[AP]M)?"
    r"\s*(?:Z|UTC|(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?)?"
)
_USUAL = (
    *("YYYY-MM-DD", "DD/MM/YYYY", "MM/DD/YYYY", "YYYY-MM", "MM/YYYY"),
    *("DD MMM YYYY", "MMM DD YYYY", "YYYY MMM DD", "DD MMM YY", "MMM YYYY", "YYYY MMM", "MMM YY", "MMM DD", "DD MMM"),
)
# 1.2.10 is more likely a version or a section.
_SHORT_DATE = re.compile(r"(\d\d?/\d\d?/\d\d|\d\d([.-])\d\d\2\d\d)(\s.*)?")
# As in POSIX, 69 is 1969 and 68 is 2068.
_FIRST_SHORT_YEAR = 1969
_LEAP_YEAR = 2000


@cache
def pattern_of(format: str) -> re.Pattern[str]:
    """Raises ValueError for what is no format. Any separator stands for any other, and a time may follow."""
    plain = re.sub("%.", lambda match: _STRFTIME.get(match[0], "?"), _TIME_FORMAT.sub("", format)).upper()
    parts = re.findall(rf"(Y{{4}}|YY|M{{1,4}}|DD?)({_GAP}*)", plain)
    kinds = "".join(sorted(field[0] for field, _ in parts))
    if "".join(map("".join, parts)) != plain.removesuffix("日") or kinds not in ("DMY", "MY", "DM"):
        raise ValueError("must be the order of a date's parts, such as DD/MM/YYYY, MM/DD/YY or DD MMM YYYY")
    is_packed = any(not gap for _, gap in parts[:-1]) and "MMM" not in plain
    digits, pieces = r"\d\d" if is_packed else r"\d\d?", []
    for field, _ in parts:
        if field[0] == "Y":
            pieces.append(rf"(?P<year>\d{{{len(field)}}})")
        elif field[0] == "D":
            pieces.append(rf"(?P<day>{digits})(?:st|nd|rd|th)?")
        else:
            pieces.append("(?P<name>[a-z]{3,9})" if len(field) > 2 else rf"(?P<month>{digits})")
    between = _GAP + ("*" if is_packed or "MMM" in plain else "+")
    return re.compile(between.join(pieces) + "月?" + _TIME, re.IGNORECASE)


def moment(text: str, format: str) -> datetime | None:
    if (match := pattern_of(format).fullmatch(text)) is None:
        return None
    part = match.groupdict()
    year = int(part.get("year", _LEAP_YEAR))
    if len(part.get("year", "")) == 2:
        year = _FIRST_SHORT_YEAR + (year - _FIRST_SHORT_YEAR) % 100
    named = (k for k, name in enumerate(_MONTHS.split(), 1) if name.startswith(part["name"].lower()))
    month, hour = int(part["month"]) if "month" in part else next(named, 0), int(part["hour"] or 0)
    if part["half"]:
        hour = hour % 12 + 12 * (part["half"].upper() == "PM")
    ahead = timedelta(hours=int(part["hours"] or 0), minutes=int(part["minutes"] or 0))
    try:
        day = datetime(year, month, int(part.get("day", 1)))
        clock = timedelta(hours=hour, minutes=int(part["minute"] or 0), seconds=float(part["second"] or 0))
        return day + clock + (ahead if part["sign"] == "-" else -ahead)
    except (ValueError, OverflowError):
        return None


def moments(labels: Sequence[str], format: str) -> list[datetime] | None:
    found = []
    for label in labels:
        if (each := moment(label, format)) is None:
            return None
        found.append(each)
    return found


def readings(labels: Sequence[str]) -> dict[str, list[datetime]]:
    """Each usual format in which all these are dates, with what they then are."""
    found = {format: each for format in _USUAL if (each := moments(labels, format))}
    if not found and all(map(_SHORT_DATE.fullmatch, labels)):
        found = {format: each for format in ("DD/MM/YY", "MM/DD/YY") if (each := moments(labels, format))}
        if not found and (each := moments(labels, "YY/MM/DD")):
            found = {"YY/MM/DD": each}
    return found
