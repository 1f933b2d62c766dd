"""Which elements a figure shows. It chooses as the table does, and then fills the room that is left."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mhcli.diagnostics.choice import Group, choose
from mhcli.diagnostics.summary import Summary
from mhcli.draws import Draws, Element, list_elements
from mhcli.errors import InputError, Place
from mhcli.plots import most_elements
from mhcli.presentation.request import OF_CHAINS
from mhcli.text import first_few

_MOST_SERIES = 8


def featured(kind: str, summaries: Sequence[Summary], room: int) -> tuple[list[str], list[str]]:
    """The elements' names, and the variables that are not shown whole."""
    groups: dict[str, Group] = {}
    for summary in summaries:
        for group in summary.groups:
            earlier = groups.get(group.variable, replace(group, names=[]))
            groups[group.variable] = replace(earlier, names=list(dict.fromkeys([*earlier.names, *group.names])))
    is_narrowed = any(summary.is_narrowed for summary in summaries)
    varying = {name for summary in summaries for name, row in summary.variables.items() if row["sd"] != 0}
    if varying and not is_narrowed and kind != "forest":
        groups = {key: replace(each, names=[n for n in each.names if n in varying]) for key, each in groups.items()}
    wanted = {name for group in groups.values() for name in group.names}
    failing = [name for summary in summaries for name in summary.failing if name in wanted]
    choice = choose([group for group in groups.values() if group.names], list(dict.fromkeys(failing)), room)
    names = choice.names
    if is_narrowed or len(names) < 2:
        names += [name for group in choice.folded for name in group.names]
    elif kind in OF_CHAINS:
        names += [min(group.names, key=lambda name: _least_ess(summaries, name)) for group in choice.folded]
    shown = list(dict.fromkeys(names))[:room]
    if kind == "forest":
        order = {name: k for k, name in enumerate(name for group in groups.values() for name in group.names)}
        shown.sort(key=order.__getitem__)
    return shown, [group.variable for group in choice.folded if not set(shown).issuperset(group.names)]


def _least_ess(summaries: Sequence[Summary], name: str) -> float:
    return min(summary.least_ess(name) for summary in summaries if name in summary.variables)


def elements_of(
    kind: str,
    runs: Mapping[str, Draws],
    summaries: Mapping[str, Summary],
    patterns: Sequence[str],
    note: Callable[[str], None],
) -> dict[str, list[Element]]:
    """Of each run that has some."""
    found = _matching(runs, patterns)
    if kind in ("image", "series"):
        whole = _matrix if kind == "image" else _vectors
        found = {name: whole(runs[name], own, bool(patterns), name, note) for name, own in found.items() if own}
    elif kind != "energy":
        narrowed = [summaries[name].narrowed(own) if patterns else summaries[name] for name, own in found.items()]
        names, cut = featured(kind, narrowed, most_elements(kind, len(runs)))
        if cut:
            note(f"there is no room for all of {first_few(cut)}; choose with --var, or see 'plot series'")
        by_name = {name: {element.name: element for element in own} for name, own in found.items()}
        found = {name: [own[each] for each in names if each in own] for name, own in by_name.items()}
    for name in [name for name in runs if not found.get(name)]:
        note(f"{name} has none of the variables that are shown")
    return {name: own for name, own in found.items() if own}


def _matching(runs: Mapping[str, Draws], patterns: Sequence[str]) -> dict[str, list[Element]]:
    """A pattern must match in at least one run."""
    found = {name: list_elements(draws) for name, draws in runs.items()}
    for name, draws in runs.items() if patterns else ():
        others = {key: array for each in runs.values() for key, array in each.variables.items()}
        labels = {
            key: axes for each in runs.values() for key, axes in each.labels.items() if key not in draws.variables
        }
        every = Draws(others | dict(draws.variables), labels=labels | draws.labels)
        wanted = {element.name for element in list_elements(every, patterns)}
        found[name] = [element for element in found[name] if element.name in wanted]
    return found


def _matrix(
    draws: Draws, elements: Sequence[Element], is_named: bool, origin: str, note: Callable[[str], None]
) -> list[Element]:
    """The first element of the first matrix, which stands for all of it."""
    matrices = [name for name in dict.fromkeys(each.variable for each in elements) if draws.variables[name].ndim == 4]
    if not matrices:
        hint = "Name one with --var. A run stores one whose name starts with _ only if 'keep' lists it."
        raise InputError("image needs a matrix variable", Place(origin), hint)
    own = [element for element in elements if element.variable == matrices[0]]
    if len(own) < math.prod(draws.variables[matrices[0]].shape[2:]):
        raise InputError(f"image shows a whole matrix: give --var {matrices[0]}")
    if matrices[1:]:
        note(f"showing {matrices[0]}, the first of {len(matrices)} matrices; choose another with --var")
    return own[:1]


def _vectors(
    draws: Draws, elements: Sequence[Element], is_named: bool, origin: str, note: Callable[[str], None]
) -> list[Element]:
    """Those that are named, or else the longest."""
    shapes = {each.variable: draws.variables[each.variable].shape[2:] for each in elements}
    if scalars := [name for name, shape in shapes.items() if not shape and is_named]:
        raise InputError(f"series needs a vector, and '{scalars[0]}' is a single number", Place(origin))
    if not (vectors := [name for name, shape in shapes.items() if shape]):
        raise InputError("series needs a vector, and these draws have none", Place(origin))
    if not is_named:
        longest = max(vectors, key=lambda name: max(shapes[name]))
        if vectors[1:]:
            note(f"showing {longest}, the longest of {len(vectors)} vectors; choose another with --var")
        elements = [element for element in elements if element.variable == longest]
    return first_series(draws, elements, note)


def first_series(draws: Draws, elements: Sequence[Element], note: Callable[[str], None]) -> list[Element]:
    """The elements of as many lines, each along its variable's longest axis, as a figure has room for."""
    lines: dict[tuple[str, int], list[Element]] = {}
    for element in elements:
        shape = draws.variables[element.variable].shape[2:]
        stride = math.prod(shape[(along := int(np.argmax(shape))) + 1 :])
        start = element.flat_index - element.flat_index // stride % shape[along] * stride
        lines.setdefault((element.variable, start), []).append(element)
    if len(lines) > _MOST_SERIES:
        note(f"showing the first {_MOST_SERIES} of {len(lines):,} series; choose others with --var")
    return [element for line in list(lines.values())[:_MOST_SERIES] for element in line]
