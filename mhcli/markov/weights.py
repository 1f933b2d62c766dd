"""Distributions over a chain's states, as --target and --start give them."""

import os
import re

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import InputError, Place, suggest
from mhcli.markov.grid import is_quantity, read_quantities
from mhcli.spec.formats import parse_json
from mhcli.tables import decode, read_bytes, read_rows


def read_weights(text: str, states: list[str], flag: str) -> Array:
    """A distribution over the states, from `uniform`, `1,2,3`, `wet=1,dry=3`, or a file of these."""
    place = Place(flag)
    if text == "uniform":
        return np.full(len(states), 1 / len(states))
    if os.path.isfile(text):
        place, entries = Place(text), _entries_in_file(text)
    else:
        text = text.strip("[]() ")
        entries = [entry.strip() for entry in re.split(";" if ";" in text else "," if "," in text else r"\s+", text)]
    if entries and all("=" in entry for entry in entries):
        pairs = [[part.strip() for part in entry.rsplit("=", 1)] for entry in entries]
        for name, _ in pairs:
            if name not in states:
                raise InputError(f"no state is named '{name}'", place, _states_hint(name, states))
        if len(dict(pairs)) < len(pairs):
            raise InputError("a state is given two weights", place)
        entries = [dict(pairs).get(state, "0") for state in states]
    if len(entries) != len(states):
        hint = _states_hint(text, states) + " Give a weight for each, as in 1,2,3, or name=weight."
        raise InputError(f"expected {len(states)} weights, but found {len(entries)} in {text[:40]!r}", place, hint)
    weights = read_quantities(entries, [place])
    if not weights.any():
        raise InputError("all the weights are 0", place)
    return np.asarray(weights / weights.sum())


def read_start(text: str, states: list[str]) -> Array:
    """The starting distribution: one state by its label, or weights."""
    if text in states:
        return np.array([float(state == text) for state in states])
    if re.fullmatch(r"[^,;=\s]*", text) and text != "uniform" and not os.path.isfile(text):
        raise InputError(f"no state is named '{text}'", Place("--start"), _states_hint(text, states))
    return read_weights(text, states, "--start")


def _states_hint(word: str, states: list[str]) -> str:
    return suggest(word, states) or f"The states are {', '.join(states[:20])}{', ...' * (len(states) > 20)}."


def _entries_in_file(path: str) -> list[str]:
    raw = read_bytes(path)
    if path.lower().endswith(".json"):
        content, _ = parse_json(decode(raw, path), path)
        if isinstance(content, dict):
            return [f"{state}={weight}" for state, weight in content.items()]
        return [str(weight) for weight in (content if isinstance(content, list) else [content])]
    rows = [row.cells for row in read_rows(raw, path, []) if any(row.cells)]
    if len(rows) > 1 and not is_quantity(rows[0][-1]):
        names, rows = rows[0], rows[1:]
        if len(rows) == 1 and len(names) == len(rows[0]) > 1:
            return [f"{name}={weight}" for name, weight in zip(names, rows[0], strict=True)]
    return rows[0] if len(rows) == 1 else ["=".join(row) for row in rows]
