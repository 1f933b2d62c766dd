"""The scalar elements of variables: their names, choosing among them, and loading them."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mhcli.arrays import Array
from mhcli.draws.indices import element_names
from mhcli.draws.pieces import copy_columns
from mhcli.draws.value import Draws
from mhcli.errors import InputError, suggest


class Element(NamedTuple):
    name: str
    variable: str
    flat_index: int


def list_elements(draws: Draws, patterns: Sequence[str] = ()) -> list[Element]:
    """The elements whose name, or whose variable's name, matches a pattern; all of them if there is none.

    In a pattern `*` is any text and `?` any character. Brackets are literal, and commas outside them separate patterns.
    """
    elements = [
        Element(name, variable, index)
        for variable, array in draws.variables.items()
        for index, name in enumerate(element_names(variable, array.shape[2:], draws.labels.get(variable)))
    ]
    if not patterns:
        return elements
    chosen: set[Element] = set()
    for pattern in patterns:
        named = [element for element in elements if pattern in (element.name, element.variable)]
        for part in [] if named else re.split(r",(?![^\[]*\])", pattern):
            chosen.update(_matching(elements, part.strip()))
        chosen.update(named)
    return [element for element in elements if element in chosen]


def _matching(elements: Sequence[Element], pattern: str) -> list[Element]:
    from fnmatch import translate

    matches = re.compile(translate(re.sub(r",\s+", ",", pattern).replace("[", "[[]"))).match
    found = [e for e in elements if matches(e.variable) or matches(re.sub(r",\s+", ",", e.name))]
    if not found:
        variables = list(dict.fromkeys(element.variable for element in elements))
        known = [element.name for element in elements[:5000]] if "[" in pattern else variables
        listing = ", ".join(variables[:10]) + (", ..." if len(variables) > 10 else "")
        raise InputError(f"no variable matches '{pattern}'", hint=suggest(pattern, known) or f"There are: {listing}")
    return found


def load_elements(draws: Draws, elements: Sequence[Element]) -> Array:
    """The elements' draws in memory, as floats of shape (elements, chains, draws)."""
    values = np.empty((len(elements), draws.chains, draws.draws))
    start = 0
    for variable, group in itertools.groupby(elements, key=lambda element: element.variable):
        indices = [element.flat_index for element in group]
        copy_columns(draws.variables[variable], indices, values[start : start + len(indices)])
        start += len(indices)
    return values


def select(draws: Draws, patterns: Sequence[str]) -> Draws:
    """Only the matching elements. Part of a variable becomes a vector whose labels keep the elements' names."""
    if not patterns:
        return draws
    variables, labels = {}, {}
    constant, circular = (dict(draws.meta.get(key, {})) for key in ("constant", "circular"))
    for variable, group in itertools.groupby(list_elements(draws, patterns), key=lambda element: element.variable):
        elements, array = list(group), draws.variables[variable]
        if len(elements) == np.prod(array.shape[2:]):
            variables[variable] = array
            if variable in draws.labels:
                labels[variable] = draws.labels[variable]
            continue
        part = np.empty((len(elements), draws.chains, draws.draws), array.dtype)
        copy_columns(array, [element.flat_index for element in elements], part)
        variables[variable] = np.moveaxis(part, 0, -1)
        labels[variable] = [[element.name[len(variable) + 1 : -1] for element in elements]]
        if fixed := set(constant.get(variable, ())):
            constant[variable] = [k for k, element in enumerate(elements) if element.flat_index in fixed]
        if ends := {index: rest for index, *rest in circular.get(variable, ())}:
            circular[variable] = [
                [k, *ends[each.flat_index]] for k, each in enumerate(elements) if each.flat_index in ends
            ]
    meta = draws.meta | {key: own for key, own in (("constant", constant), ("circular", circular)) if own}
    extras = draws.lasting_extras(draws.burn_in and select(draws.burn_in, patterns))
    return replace(draws, variables=variables, labels=labels, meta=meta, extras=extras)
