"""What a run stores of each draw."""

from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array
from mhcli.blocks.context import Context
from mhcli.errors import InputError, suggest
from mhcli.graph.dependencies import needed_for
from mhcli.graph.graph import ZERO_SLOT
from mhcli.graph.nodes import Node
from mhcli.graph.stages import Assign
from mhcli.language.parser import identifier
from mhcli.language.values import label_text
from mhcli.model.model import Model
from mhcli.model.variables import Variable

# A longer variable with missing values is stored only where it is missing, unless `keep` names it.
STORED_IN_FULL = 1000


@dataclass(frozen=True)
class Output:
    """`slots` has the shape of one draw."""

    name: str
    slots: Array
    is_integer: bool = False
    labels: list[list[str] | None] | None = None


class Outputs:
    def __init__(self, context: Context) -> None:
        self.model = model = context.model
        self.variables: list[Output] = []
        # For each variable, the flat positions of the elements that cannot change.
        self.constant: dict[str, list[int]] = {}
        # And of those that lie on a circle, each with its ends.
        self.circular: dict[str, list[list[float]]] = {}
        self.parameters: list[str] = []
        # Those of them that are discrete, though stored as reals for the sake of their other elements.
        self.discrete: list[str] = []
        for variable in kept_variables(model):
            self._add(variable)
        self.stats = [Output("logp", np.array(context.logp))]
        if model.tilt is not None:
            self.stats.append(Output("log_weight", model.graph.in_slots(-model.tilt)))
        wanted = np.concatenate([np.ravel(each.slots) for each in self.variables + self.stats])
        self.sweep = needed_for(model.graph, wanted[None], model.live)

    def _add(self, variable: Variable) -> None:
        model, name, value = self.model, variable.name, variable.value
        labels = [None if each is None else [label_text(label) for label in each.tolist()] for each in variable.labels]
        sampled = variable.role in ("parameter", "missing")
        table = value.array if value.op == "slot" else variable.free
        if variable.role == "missing" and value.size > STORED_IN_FULL and name not in _named(model):
            missing = variable.free != ZERO_SLOT
            name, value, table = f"{name}_missing", value[missing].flat(), table[missing]
            labels = [
                [",".join(map(str, index)) for index in (np.argwhere(missing) + model.names.first_index).tolist()]
            ]
            model.notes.append(f"Only the missing values of '{variable.name}' are stored, as '{name}'.")
        # Sums of integers can overflow or be undefined, so of definitions only truth values are integers.
        is_integer = value.kind == "bool" or (sampled and value.is_integer and not np.isnan(value.table).any())
        self.variables.append(Output(name, model.graph.in_slots(value), is_integer, labels if any(labels) else None))
        if sampled:
            self.parameters.append(name)
            if not is_integer and model.is_discrete(variable.free[variable.free != ZERO_SLOT]).all():
                self.discrete.append(name)
        if circles := model.circles.among(table):
            self.circular[name] = circles
        if (fixed := self._fixed(variable, value)).any():
            self.constant[name] = np.flatnonzero(fixed).tolist()

    def _fixed(self, variable: Variable, value: Node) -> Array:
        if variable.role == "missing":
            return np.asarray((variable.free == ZERO_SLOT) & (value.shape == variable.shape))
        fixed = np.full(value.shape, value.is_data)
        if value.op == "slot":
            stages = [each for each in self.model.graph.stages if isinstance(each, Assign) and each.expr.is_data]
            unit = [
                factor.slots[:, :: factor.distribution.event_shape[0] + 1]
                for factor in self.model.priors
                if factor.slots is not None and factor.distribution and factor.structure == "correlation"
            ]
            alone = [
                factor.slots[:, parts.last[parts.sizes == 1]]
                for factor in self.model.priors
                if factor.slots is not None and (parts := getattr(factor.distribution, "parts", None))
            ]
            for table in [*(stage.out for stage in stages), *unit, *alone]:
                fixed |= np.isin(value.array, table)
        return fixed


def _named(model: Model) -> list[str]:
    return [identifier(name.strip()) for text in model.loaded.spec.keep or () for name in text.split(",")]


def kept_variables(model: Model) -> list[Variable]:
    keep, place = model.loaded.spec.keep, model.loaded.place("keep")
    if keep is None:
        varying = (each for each in model.variables.values() if each.role != "constant" and each.value.size)
        kept = [each for each in varying if not each.name.startswith("_")]
        if not kept:
            raise InputError(
                "every variable's name starts with _, so nothing would be stored", model.loaded.place("target")
            )
        return kept
    long = (each for each in model.variables.values() if each.role == "missing" and each.value.size > STORED_IN_FULL)
    wholes = {f"{each.name}_missing": each.name for each in long}
    names = list(dict.fromkeys(name if name in model.variables else wholes.get(name, name) for name in _named(model)))
    for name in names:
        if name not in model.variables:
            what = "is data, which does not vary" if model.names.has(name) else "is not a variable"
            hint = "keep takes whole variables: define one for the elements that you want." if "[" in name else None
            raise InputError(f"keep: '{name}' {what}", place, hint or suggest(name, model.variables))
        if model.variables[name].value.kind == "text" or not model.variables[name].value.size:
            raise InputError(f"keep: '{name}' holds no numbers", place)
    return [model.variables[name] for name in names]
