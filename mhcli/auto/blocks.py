"""Tables of parameters, and the blocks by which `auto` asks questions about them and writes them down."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.blocks.block import Block, SamplerStats
from mhcli.blocks.context import Context
from mhcli.codegen.passes import sweep_cost
from mhcli.graph.dependencies import touched_by
from mhcli.graph.stages import PythonCall
from mhcli.language.values import Scope
from mhcli.model.model import Model
from mhcli.model.selection import Selection, describe


def joined(tables: Iterable[Array]) -> Array:
    return np.concatenate([np.zeros(0, np.int64), *tables])


def by_variable(model: Model, table: Array) -> tuple[list[Array], list[Array]]:
    """The discrete ones of these parameters, and the continuous ones, each with a table for each variable."""
    chosen = np.zeros(len(model.declared_by), bool)
    chosen[table] = True
    tables = [each.free.ravel()[chosen[each.free.ravel()]] for each in model.variables.values()]
    discrete = [part for own in tables if (part := own[model.is_discrete(own)]).size]
    return discrete, [part for own in tables if (part := own[~model.is_discrete(own)]).size]


def joint_block(context: Context, model: Model, table: Array) -> Block:
    """A block to ask questions about, not to build a kernel on."""
    selection = Selection(table[None], Scope(), False)
    return Block(context, model, selection, np.arange(table.size)[None], ("proposal",), SamplerStats({}))


def is_smooth(block: Block) -> bool:
    model = block.model
    touched = touched_by(model.graph, model.steps, block.table.reshape(1, -1)).changed
    calls = (stage for stage in model.live if isinstance(stage, PythonCall))
    return not model.is_discrete(block.table).any() and not any(touched[stage.out].any() for stage in calls)


def cost_of(model: Model, units: Array) -> float:
    """Of an evaluation of the density for one of these rows, in multiply-adds."""
    return sweep_cost(touched_by(model.graph, model.steps, units))


def written(model: Model, table: Array, proposal: str | dict[str, Any], **options: Any) -> dict[str, Any]:
    """A block as a spec would have it."""
    return {"update": describe(model, table), "proposal": proposal, **options}
