"""Short stages of one form, rolled into one loop, so that a spec written out by a program compiles like a short one."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from mhcli.graph.dependencies import Sweep
from mhcli.graph.nodes import Node, walk
from mhcli.graph.stages import Assign, Piece, Stage, Term, calls_python

_FEWEST_PIECES, _MOST_ROWS = 32, 200


def rolled(sweep: Sweep) -> Sweep:
    stages = [piece.stage for piece in sweep.pieces]
    if len(stages) < _FEWEST_PIECES or calls_python(stages) or any(each.starts is not None for each in sweep.pieces):
        return sweep
    # Stages at one depth read nothing of each other's.
    depth_of, groups = np.zeros(len(sweep.changed), np.int64), defaultdict(list)
    for stage in stages:
        depth = max((int(depth_of[read].max(initial=0)) for _, read in stage.reads), default=0)
        depth_of[stage.writes[1]] = depth + 1
        groups[len(stages) if isinstance(stage, Term) else depth, _form(stage) or stage].append(stage)
    return replace(sweep, pieces=[Piece(_joined(groups[key])) for key in sorted(groups, key=lambda key: key[0])])


def _form(stage: Stage) -> tuple[object, ...] | None:
    if not (type(stage) is Assign or type(stage) is Term) or stage.rows > _MOST_ROWS:
        return None
    places = {node: place for place, node in enumerate(walk(stage.expr))}
    if any(node.choices or node.op.startswith("random_") for node in places):
        return None
    role = stage.role if isinstance(stage, Term) else None
    return role, *((node.op, node.kind, node.equals(0), *(places[arg] for arg in node.args)) for node in places)


def _joined(stages: list[Any]) -> Stage:
    if len(stages) == 1:
        alone: Stage = stages[0]
        return alone
    out = np.concatenate([stage.out for stage in stages])
    new: dict[Node, Node] = {}
    for nodes in zip(*(walk(stage.expr) for stage in stages), strict=True):
        if (first := nodes[0]).args:
            new[first] = Node(first.op, tuple(new[arg] for arg in first.args), (len(out),), first.kind)
        else:
            tables = [np.broadcast_to(node.table, stage.rows) for node, stage in zip(nodes, stages, strict=True)]
            new[first] = Node(first.op, (), (len(out),), first.kind, np.concatenate(tables))
    expr = new[stages[0].expr].flat()
    return Term(out, (expr,), stages[0].role) if isinstance(stages[0], Term) else Assign(out, expr)
