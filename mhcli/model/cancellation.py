"""Bounds that keep a chain from where the log-gamma functions of a written density have no digits left.

`lgamma(y + r) - lgamma(r)` is noise of many nats at a large r, and a chain that jumps there never comes back. At the
bound the noise is already about a nat, so the verdict sees any mass that reaches it.
"""

import ast
from collections.abc import Iterator, Sequence
from dataclasses import replace

from mhcli.graph.nodes import minimum, walk
from mhcli.graph.passes.sufficient_statistics import distinct_rows, factored
from mhcli.graph.stages import Term
from mhcli.language.functions import DENSITY_FUNCTIONS
from mhcli.language.parser import Statement

_LARGEST = 1e14


def cancellation_bounds(terms: Sequence[Term], statement: Statement) -> Iterator[Term]:
    """For the terms of one `logp +=`. The language's own densities are accurate at any size, and need none."""
    if any(isinstance(each, ast.Name) and each.id in DENSITY_FUNCTIONS for each in ast.walk(statement.right)):
        return
    for term in terms:
        for node in (node for part in term.parts for node in factored(part)[1] if node.op in ("lgamma", "lbeta")):
            args = [arg.with_shape(node.shape) for arg in node.args]
            size = minimum(*args) if args[1:] else args[0]
            is_large_anyway = any(leaf.is_data and (abs(leaf.table) > _LARGEST / 10).any() for leaf in walk(size))
            if not size.is_integer and not is_large_anyway:
                yield replace(Term.of([distinct_rows(size < _LARGEST)], "constraint", term.factor), is_safeguard=True)
