"""What a model is made of, as users see it: variables, and the factors of the density."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.distributions import Distribution
from mhcli.errors import Place
from mhcli.graph.graph import ZERO_SLOT
from mhcli.graph.nodes import Node, data
from mhcli.graph.stages import Role
from mhcli.language.parser import shortened
from mhcli.language.values import Labels, Scope, element_name


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    # "missing" is an observed variable with some elements to impute; "constant" is a definition from data alone.
    role: Literal["parameter", "missing", "definition", "constant"]
    value: Node
    labels: Labels
    # For each element, its slot if it is sampled, and ZERO_SLOT if not.
    free: Array

    @property
    def shape(self) -> Shape:
        return self.value.shape

    def element(self, position: int) -> str:
        return element_name(self.name, self.shape, self.labels, position)


@dataclass(frozen=True, eq=False)
class Factor:
    """The terms of one statement, one for each *event*: each scalar, or each vector of a multivariate distribution."""

    text: str
    place: Place
    role: Role
    scope: Scope
    # The statement's rows and batch axes, and which of their events belong to this factor.
    batch: Shape
    events: Array
    log_density: Node
    distribution: Distribution | None = None
    # What stands left of ~, as written and as a value of shape batch + event.
    name: str | None = None
    value: Node | None = None
    # The parameters that it declares, an event a row. Observed elements of an event have ZERO_SLOT.
    slots: Array | None = None

    @property
    def title(self) -> str:
        return f"'{shortened(self.text)}'"

    @property
    def is_normalised(self) -> bool:
        """Whether its density is known to integrate to 1."""
        return self.distribution is not None and self.distribution.proper and not self.distribution.is_written

    @property
    def can_draw(self) -> bool:
        """Whether it is a proper distribution of whole events, so that its parameters can be drawn from it."""
        declared = self.slots is None or bool((self.slots != ZERO_SLOT).all())
        return self.is_normalised and declared

    @property
    def structure(self) -> str | None:
        """What ties the elements of an event together, such as a simplex, if anything does."""
        return self.distribution.structure if self.distribution else None

    def by_event(self, node: Node) -> Node:
        """Something that broadcasts to batch + event, with one row for each of this factor's events."""
        assert self.distribution is not None
        event = self.distribution.event_shape
        rows = node.with_shape((*self.batch, *event)).reshape((math.prod(self.batch), math.prod(event)))
        return rows if len(self.events) == rows.shape[0] else rows[self.events]

    @cached_property
    def bounds(self) -> tuple[Node, Node]:
        assert self.distribution is not None
        lower, upper = self.distribution.bounds
        return self.by_event(data(lower)), self.by_event(data(upper))

    def draw(self) -> Node:
        """Fresh random values, given the current values of the arguments."""
        assert self.distribution is not None
        return self.by_event(self.distribution.draw(self.batch))

    def describe(self, event: int) -> str:
        return self.scope.describe_position([int(i) for i in np.unravel_index(self.events[event], self.batch)])


def sampled_slots(value: Node) -> Array:
    """Of parameters, or of data with imputed gaps: the slot of each element, or ZERO_SLOT if it has none."""
    is_imputed = value.op == "where" and value.args[0].is_data and value.args[2].is_data
    leaf = value.args[1] if is_imputed else value
    return np.broadcast_to(leaf.table if leaf.op == "slot" else ZERO_SLOT, value.shape)
