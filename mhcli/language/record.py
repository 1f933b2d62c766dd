"""What lowering learns about each expression, kept so that a target can be proofread without lowering it again."""

import ast
from dataclasses import dataclass, field

from mhcli.arrays import Shape
from mhcli.graph.nodes import Node
from mhcli.language.distribution_calls import Draft
from mhcli.language.subscripts import Index, Indexer
from mhcli.language.values import Item


@dataclass
class Record:
    """By syntax tree. An expression in a loop without passes, or in a branch that is never taken, is absent."""

    shapes: dict[ast.AST, Shape] = field(default_factory=dict)
    passes: dict[ast.AST, int] = field(default_factory=dict)
    # The operands of comparisons that have == or !=.
    compared: dict[ast.AST, list[Item]] = field(default_factory=dict)
    subscripts: dict[ast.AST, tuple[Indexer, list[Index]]] = field(default_factory=dict)
    drafts: dict[ast.AST, Draft] = field(default_factory=dict)
    # The arguments of `cholesky`.
    factorised: dict[ast.AST, Node] = field(default_factory=dict)

    def share(self, lowered: ast.AST, copy: ast.AST) -> None:
        """For a copy that takes its value from a tree that was lowered."""
        for first, second in zip(ast.walk(lowered), ast.walk(copy), strict=True):
            for known in vars(self).values():
                if first in known:
                    known[second] = known[first]
