"""Sums that stay the same while a block moves, taken out of its evaluations.

For a scale, the sum of squares that it divides is then computed once an update, not once a candidate.
"""

from dataclasses import replace

import numpy as np

from mhcli.arrays import Array
from mhcli.graph import tensors
from mhcli.graph.dependencies import Sweep
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import Node, weigh
from mhcli.graph.passes.sufficient_statistics import factored, product
from mhcli.graph.stages import Piece, Term, expression_reads

_FEWEST_ROWS = 8


def hoisted(graph: Graph, sweep: Sweep) -> Sweep:
    """The sweep, reading such sums from new stages, which whoever runs it must run first."""
    pieces = []
    for piece in sweep.pieces:
        term = piece.stage
        is_summed = isinstance(term, Term) and term.role not in ("constraint", "guard")
        if not (isinstance(term, Term) and is_summed and piece.starts is None and term.rows >= _FEWEST_ROWS):
            pieces.append(piece)
            continue
        short = {
            part: found for part in term.parts if (found := _with_sum_apart(graph, part, sweep.changed)) is not None
        }
        if rest := tuple(part for part in term.parts if part not in short):
            pieces.append(Piece(replace(term, parts=rest)) if short else piece)
        if short:
            pieces.append(Piece(Term.of(list(short.values()), term.role, term.factor)))
    return Sweep(pieces, sweep.units, np.pad(sweep.changed, (0, graph.size - len(sweep.changed))))


def _with_sum_apart(graph: Graph, part: Node, changed: Array) -> Node | None:
    """The part as one row, if all that changes in it is a factor that its rows share."""
    coefficient, factors = factored(part)
    moves = [any(changed[read].any() for _, read in expression_reads(factor)) for factor in factors]
    moving = [factor for factor, flag in zip(factors, moves, strict=True) if flag]
    if not moving or any(factor.varies for factor in moving):
        return None
    still = product([factor for factor, flag in zip(factors, moves, strict=True) if not flag], part.size)
    total = graph.stored(tensors.total(graph, weigh(coefficient, still)))
    return weigh(total, product([factor.with_shape(()) for factor in moving], 1))
