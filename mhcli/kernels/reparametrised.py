from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from mhcli.arrays import Array
from mhcli.blocks.block import Block, Carry
from mhcli.blocks.context import Site
from mhcli.graph import tensors
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import Node, log, slots
from mhcli.graph.schedule import CycleError, schedule
from mhcli.graph.stages import Assign, Opaque, Term
from mhcli.kernels.base import Options
from mhcli.kernels.shared.composite import Composite
from mhcli.kernels.shared.coupled_map import (
    require_affine,
    solve_in_logs,
    solve_in_order,
    solve_rescaled,
    zero_sum_parts,
)
from mhcli.model.selection import select


class ReparametrisedOptions(Options):
    step: str | dict[str, Any] = Field("hmc", description="The kernel that moves the block in its new coordinates.")
    coordinates: dict[str, str] = Field(
        min_length=1, description="For some of the block's parameters, an affine expression to move in their place."
    )


class Reparametrised(Composite):
    """Another kernel, in coordinates such as the non-centred ones (Papaspiliopoulos, Roberts and Sköld, 2007).
    The Jacobian is derived.
    """

    Options = ReparametrisedOptions

    def __init__(self, block: Block, options: ReparametrisedOptions) -> None:
        if block.units > 1 or block.carry is not None:
            raise block.refuse("reparametrised needs one joint block, outside any skew move")
        self.block, graph = block, block.context.graph
        parts = [self._replaced(key, text) for key, text in options.coordinates.items()]
        replaced = np.hstack([part.table for part in parts])
        others = ~np.isin(block.table[0], replaced)
        if not others.any() or others.sum() + replaced.size != block.size:
            message = "coordinates must name some of the block's parameters, but not all, and none twice"
            raise block.refuse(message, "coordinates")
        carry = Carry(
            replaced,
            overrides=[stage for part in parts for stage in part.overrides],
            terms=[term for part in parts for term in part.terms],
            coordinates=tuple(np.hstack(tables) for tables in zip(*(part.coordinates for part in parts), strict=True)),
        )
        try:
            schedule(graph, carry.overrides, carry.overrides)
        except CycleError:
            raise block.refuse("the coordinates are written in terms of each other", "coordinates") from None
        self.delegate(replace(block, positions=block.positions[:, others], carry=carry), options.step)

    def _replaced(self, key: str, text: str) -> Carry:
        block, graph, path = self.block, self.block.context.graph, ("coordinates", key)
        table = select(block.model, [key], block.place(*path), block.selection.scope).table.reshape(1, -1)
        parts = zero_sum_parts(block, table)
        tied = parts is None and any(each.structure for each in block.model.priors_of(table))
        if tied or block.model.is_discrete(table).any():
            raise block.refuse(f"'{key}' must be continuous, with elements that do not constrain each other", *path)
        node = block.read(text, *path).node.flat()
        if node.size != table.size:
            raise block.refuse(f"'{key}' has {table.size} elements, but its coordinates have {node.size}", *path)
        if parts is not None:
            current = graph.copy(parts.coordinates(graph.stored(node), reflected=True)).array[None]
            carry = Carry(table, coordinates=(free := graph.allocate(current.shape), current))
            solve_rescaled(
                block, node, graph.copy(parts.elements(graph, free[0], reflected=True)).array, carry, parts, *path
            )
            return carry
        current, free = graph.copy(node).array[None], graph.allocate(table.shape)
        carry = Carry(table, coordinates=(free, current))
        if solve_in_logs(block, node, free[0], carry, *path):
            return carry
        require_affine(block, current, table, *path)
        if not solve_in_order(block, *_without_solve(graph, node, free[0], carry), carry):
            hint = "Each element must bring in one more element of it, or the whole be solve(matrix, such elements)."
            raise block.refuse(f"the coordinates of '{key}' cannot be solved for it", *path, hint=hint)
        return carry

    def step(self, site: Site) -> None:
        assert self.inner is not None
        self.inner.step(site)


def _without_solve(graph: Graph, node: Node, free: Array, carry: Carry) -> tuple[Node, Array]:
    """If the coordinates are solve(A, r): r, and slots that hold A times the coordinates."""
    found = graph.writer_of(node.array) if node.op == "slot" else None
    stage = found[0] if found else None
    if not isinstance(stage, Opaque) or stage.op != "solve" or stage.rows > 1 or stage.out.size != node.size:
        return node, free
    matrix, right = slots(stage.inputs[0][0]), stage.inputs[1][0]
    by_output = free[np.argsort(node.array)].reshape(right.shape)
    source = graph.writer_of(matrix.array)
    if source and isinstance(source[0], Opaque) and source[0].op == "cholesky":
        log_det = tensors.total(graph, log(tensors.diagonal(matrix)))
    else:
        log_det = tensors.matrix_routine(graph, "logdet", tensors.matmul(graph, matrix, matrix.swapped())) / 2
    carry.terms.append(Term.of([(log_det * right.shape[1])[None]], "adjustment"))
    written = graph.writer_of(right)
    inner = written[0].expr[written[1].ravel()] if written and isinstance(written[0], Assign) else slots(right.ravel())
    return inner.flat(), graph.copy(tensors.matmul(graph, matrix, slots(by_output))).array.ravel()
