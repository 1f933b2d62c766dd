"""New variables, computed from stored draws a piece at a time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mhcli.density.stored_draws import NUMBERS_AT_ONCE, Spool
from mhcli.derivation.definitions import Definitions, read_definitions
from mhcli.diagnostics.findings import DEFAULT_MAX_RHAT, DEFAULT_MIN_ESS, Finding
from mhcli.diagnostics.summary import Summary, summarise
from mhcli.draws import Draws
from mhcli.draws.pieces import load, spans
from mhcli.draws.value import BURN_IN
from mhcli.errors import InputError
from mhcli.graph.interpreter import Interpreter
from mhcli.graph.schedule import CycleError, steps_for
from mhcli.graph.stages import Reduce
from mhcli.language.parser import shortened
from mhcli.language.values import label_text
from mhcli.model.model import deep_recursion
from mhcli.text import counted


def derive(
    draws: Draws, definitions: str | Sequence[str], *, origin: str = "the draws", allow_code: bool = False
) -> Draws:
    """The draws with the defined variables beside their own. `meta["derived"]` lists those, with their definitions."""
    listed = [definitions] if isinstance(definitions, str) else list(definitions)
    if not all(isinstance(each, str) for each in listed):
        raise InputError("a definition is text, such as 'gap = a - b'")
    with deep_recursion():
        read = read_definitions(draws, listed, origin, allow_code)
        evaluation = _Evaluation(read)
        values = evaluation.at(draws)
        hidden = dict(evaluation.hidden)
        before = evaluation.at(draws.burn_in) if draws.burn_in else {}
    labels = {
        name: [None if axis is None else list(map(label_text, axis.tolist())) for axis in variable.labels]
        for name, variable in read.results.items()
        if any(axis is not None for axis in variable.labels)
    }
    notes = [*read.names.notes, *read.names.remarks()]
    result = replace(
        draws,
        variables={**draws.variables, **values},
        labels=draws.labels | labels,
        meta=draws.meta | _described(draws, read, notes),
        extras={**draws.extras, **{BURN_IN + name: array for name, array in before.items()}},
        notes=notes,
    )
    for text, count in hidden.items():
        message = (
            f"'{shortened(text)}' compares a NaN in {counted(count, 'draw')}, and takes it to be unequal to anything."
        )
        result.add_finding("nan_compared", message, fails=False)
    return result


def summarise_derived(
    source: Draws,
    derived: Draws,
    *,
    prob: float = 0.95,
    max_rhat: float = DEFAULT_MAX_RHAT,
    min_ess: float = DEFAULT_MIN_ESS,
    patterns: Sequence[str] = (),
) -> Summary:
    """Of the new variables, or of what `patterns` match. It fails if the source does: `a > b` can hide any fault."""
    new = [name for name in derived.variables if name not in source.variables]
    summary = summarise(derived, prob=prob, max_rhat=max_rhat, min_ess=min_ess, patterns=patterns or new)
    summary.is_narrowed = bool(patterns)
    problems = summarise(source, max_rhat=max_rhat, min_ess=min_ess).problems
    said = {each.message for each in summary.problems}
    unseen = (each for each in problems if each.message not in said and each.text not in said)
    if first := next(unseen, None):
        message = f"The draws that these come from have not converged. {first.text} 'mhcli diagnose' says more."
        summary.problems.insert(0, Finding("source", None, message))
    return summary


class _Evaluation:
    def __init__(self, read: Definitions) -> None:
        self._read, self._graph, names = read, read.names.graph, read.names
        self._guards = [each.expr for each in self._graph.take_guards()]
        nodes = [*(each.value for each in read.results.values()), *self._guards, *(node for _, node in names.compared)]
        try:
            self._steps = steps_for(self._graph, *nodes)
        except CycleError:
            raise InputError("an element of these definitions is computed from itself") from None
        rows = (each.expr.size if isinstance(each, Reduce) and not each.product else each.rows for each in self._steps)
        self._points = NUMBERS_AT_ONCE // (self._graph.size + sum(rows) + sum(each.size for each in nodes))
        # For each statement, the draws at which it compares a NaN.
        self.hidden: Counter[str] = Counter()

    def at(self, draws: Draws) -> dict[str, Any]:
        results, inputs = self._read.results, self._read.names.inputs
        spools = {
            name: Spool((draws.chains, draws.draws, *each.shape), np.int64 if each.value.kind == "bool" else np.float64)
            for name, each in results.items()
        }
        for chains, span in spans(draws.chains, draws.draws, self._points):
            points = (chains.stop - chains.start) * (span.stop - span.start)
            interpreter = Interpreter(self._graph, np.zeros((0, points)))
            for name, table in inputs.items():
                interpreter.memory[table.ravel()] = load(draws.variables[name][chains, span]).reshape(points, -1).T
            self._check(interpreter.run(self._steps))
            for name, spool in spools.items():
                spool.append(interpreter.value(results[name].value))
        return {name: spool.finish() for name, spool in spools.items()}

    def _check(self, interpreter: Interpreter) -> None:
        for guard in self._guards:
            if (codes := interpreter.value(guard)).any():
                fault = self._graph.describe_fault(codes[codes != 0][0])
                raise InputError(fault.message, fault.place, "The index is a variable, and some draws put it there.")
        flags: dict[str, Any] = {}
        for text, node in self._read.names.compared:
            is_nan = np.isnan(interpreter.value(node)).reshape(-1, interpreter.points)
            flags[text] = flags.get(text, False) | is_nan.any(axis=0)
        self.hidden += {text: int(each.sum()) for text, each in flags.items()}


def _described(draws: Draws, read: Definitions, notes: list[str]) -> dict[str, Any]:
    """The metadata. An element that only renames another is constant, or lies on a circle, if that one does."""
    constant, circular = (dict(draws.meta.get(key, {})) for key in ("constant", "circular"))
    graph, tables = read.names.graph, {name: table.ravel() for name, table in read.names.inputs.items()}
    fixed = {table[int(k)] for name, table in tables.items() for k in constant.get(name, ()) if 0 <= k < len(table)}
    ends = {
        tables[name][int(k)]: rest for name in tables for k, *rest in circular.get(name, ()) if k < len(tables[name])
    }
    for name, variable in read.results.items():
        own = variable.value.array.ravel().tolist() if variable.value.op == "slot" else []
        if positions := [k for k, slot in enumerate(own) if slot in fixed]:
            constant[name] = positions
        elif variable.value.is_data:
            constant[name] = list(range(variable.value.size))
        if circles := [[k, *ends[slot]] for k, slot in enumerate(own) if slot in ends]:
            circular[name] = circles
        elif ends and graph.depends_on(variable.value, np.array(list(ends))):
            notes.append(
                f"'{name}' reads a circular variable, whose stored values jump by a turn where its ends meet. "
                "That is harmless under sin and cos, but not in a difference or a comparison."
            )
    earlier = draws.meta.get("derived", {})
    derived = {
        "variables": [*earlier.get("variables", ()), *read.results],
        "definitions": [*earlier.get("definitions", ()), *read.texts],
    }
    return {"derived": derived} | {key: own for key, own in (("constant", constant), ("circular", circular)) if own}
