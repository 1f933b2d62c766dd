"""Which elements a table or a figure shows, where it has no room for all."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.diagnostics.statistics import Columns
from mhcli.draws import Draws, Element

SHORT = 12
"""A variable with more elements than this is long."""
_MOST_WORST, _ROUNDING = 10, 1e-9


@dataclass(frozen=True)
class Group:
    """The elements of one variable that are worth a look."""

    variable: str
    shape: Shape
    names: list[str]
    repeats: Sequence[str] = ()
    """Its other elements, which are fixed by construction or mirror others."""


@dataclass(frozen=True)
class Choice:
    names: list[str]
    """The elements to show, in order."""
    folded: list[Group]
    """The variables that have no room. Some of their elements may be among the names, for their problems."""


def choose(groups: Sequence[Group], failing: Sequence[str], room: int) -> Choice:
    """Problems first; then scalars and short vectors as they were declared; then the long ones that still fit whole."""
    repeats = {name for group in groups for name in group.repeats}
    failing = [name for name in failing if name not in repeats]
    worst = dict.fromkeys(failing[: min(max(room // 4, 1), _MOST_WORST)])
    # The smallest claim their places first, so that no vector crowds out a scalar that is declared after it.
    fitting, free = set[str](), room - len(worst)
    for size, own in itertools.groupby(sorted(groups, key=_size), key=_size):
        # Long vectors of one length, such as several for each area, are listed all or none.
        for claim in [list(own)] if size > SHORT else [[group] for group in own]:
            if (needed := sum(name not in worst for group in claim for name in group.names)) <= free:
                fitting.update(group.variable for group in claim)
                free -= needed
    ordered = sorted(groups, key=lambda group: len(group.names) > SHORT)
    others = dict.fromkeys(name for group in ordered if group.variable in fitting for name in group.names)
    names = list(dict.fromkeys([*worst, *(name for name in failing if name in others), *others]))
    return Choice(names, [group for group in groups if group.variable not in fitting])


def _size(group: Group) -> int:
    return len(group.names)


def fixed_by_construction(draws: Draws, elements: Sequence[Element], columns: Columns) -> Array:
    """Marks what the model fixes. Another sampler's file does not say, but a matrix's ones and zeros show it."""
    fixed = np.zeros(len(elements), bool)
    for variable, rows, positions in _by_variable(elements):
        fixed[rows] = np.isin(positions, draws.meta.get("constant", {}).get(variable, ()))
        is_constant, means = columns["constant"][rows] == 1, columns["mean"][rows]
        mirrors = _mirrors(draws.variables[variable].shape[2:], positions)
        if mirrors is not None and not is_constant.all() and variable not in draws.meta.get("parameters", ()):
            fixed[rows] |= is_constant & (means == (mirrors == positions))
    # An element that no statement declares, as BUGS allows, is NaN throughout.
    return np.asarray(fixed & ((columns["constant"] == 1) | (columns["nonfinite"] == draws.chains * draws.draws)))


def groups_of(draws: Draws, elements: Sequence[Element], columns: Columns, fixed: Array) -> list[Group]:
    groups = []
    for variable, rows, positions in _by_variable(elements):
        shape = draws.variables[variable].shape[2:]
        # A factor's baseline stays, as it says what the other levels are measured from.
        hidden = fixed[rows] & ((len(shape) > 1 or len(positions) > SHORT) | (columns["nonfinite"][rows] > 0))
        if (mirrors := _mirrors(shape, positions)) is not None:
            other = np.searchsorted(positions, mirrors).clip(max=len(positions) - 1)
            is_copy = (mirrors < positions) & (positions[other] == mirrors) & (columns["sd"][rows] > 0)
            for values in (columns[field][rows] for field in ("mean", "sd", "lower", "upper")):
                is_copy &= np.abs(values - values[other]) <= _ROUNDING * (np.abs(values) + columns["sd"][rows])
            hidden |= is_copy
        hidden &= not hidden.all()
        names = np.array([element.name for element in elements[rows]], object)
        groups.append(Group(variable, shape, names[~hidden].tolist(), names[hidden].tolist()))
    return groups


def _by_variable(elements: Sequence[Element]) -> list[tuple[str, slice, Array]]:
    """Each variable, its rows among the elements, and their positions in it."""
    found, start = [], 0
    for variable, own in itertools.groupby(elements, key=lambda element: element.variable):
        positions = np.array([element.flat_index for element in own])
        found.append((variable, slice(start, start := start + len(positions)), positions))
    return found


def _mirrors(shape: Shape, positions: Array) -> Array | None:
    """Of square matrices: the position of each element's image in the diagonal."""
    if len(shape) < 2 or shape[-1] != shape[-2]:
        return None
    *leading, row, column = np.unravel_index(positions, shape)
    return np.asarray(np.ravel_multi_index((*leading, column, row), shape))
