"""Calls of users' functions in expressions, as stages."""

import ast
from functools import partial

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import InputError, MhcliError
from mhcli.graph.interpreter import Evaluator
from mhcli.graph.nodes import Node, data, slots
from mhcli.graph.stages import Opaque
from mhcli.language.distribution_calls import NAMES
from mhcli.language.functions import DENSITY_FUNCTIONS, FUNCTIONS
from mhcli.language.lowering import Extra, Lowering
from mhcli.language.parser import identifier
from mhcli.language.values import Item, Scope
from mhcli.model.python_functions import Call, UserFunction
from mhcli.spec import LoadedSpec

# Values for the parameters, at which a function is tried to learn the shape of its result.
_TRIALS = (0.5, 1.0, 0.1, 2.0, 0.0, -1.0, 10.0, 100.0)


def user_calls(loaded: LoadedSpec, allow_code: bool) -> dict[str, Extra]:
    calls: dict[str, Extra] = {}
    for name, reference in loaded.spec.functions.items():
        place = loaded.place("functions", name)
        if not name.isidentifier() or name in (*FUNCTIONS, *DENSITY_FUNCTIONS, *NAMES, "grad", "new"):
            raise InputError(f"'{name}' cannot name a function: it is built in, or is not a name", place)
        if not allow_code:
            raise InputError(
                f"the function '{name}' would run Python code", place, "If you trust it, add --allow-code."
            )
        calls[identifier(name)] = partial(_lower_call, UserFunction.read(reference, loaded.folder, place))
    return calls


def _as_given(node: Node) -> Array:
    return np.asarray(node.array.astype({"int": np.int64, "bool": np.bool_}.get(node.kind, node.table.dtype)))


def _lower_call(function: UserFunction, lowering: Lowering, tree: ast.Call, scope: Scope) -> Item:
    graph, keywords = lowering.graph, [keyword.arg or "" for keyword in tree.keywords]
    nodes = [lowering.lower(each, scope).node for each in (*tree.args, *(keyword.value for keyword in tree.keywords))]
    rows = max((node.shape[0] for node in nodes), default=1)
    if all(node.is_data for node in nodes):
        arguments = [[_as_given(node)[row % node.shape[0], ...] for node in nodes] for row in range(rows)]
        results = [Call(function, each, keywords, []).at([]) for each in arguments]
        if len({result.shape for result in results}) > 1:
            raise InputError(f"{function.name} returns another shape in each row of the loop")
        return Item(data(np.stack(results)))
    varying = [node for node in nodes if not node.is_data or node.shape[0] > 1]
    if any(node.kind == "text" for node in varying):
        raise InputError(f"text that changes from row to row cannot be passed to {function.name}")
    fixed = [None if any(node is each for each in varying) else _as_given(node)[0, ...] for node in nodes]
    call = Call(function, fixed, keywords, [node.is_whole for node in varying])
    inputs = tuple(np.broadcast_to(graph.in_slots(node), (rows, *node.shape[1:])) for node in varying)
    call.shape = _try_out(call, lowering, inputs).shape
    out = graph.allocate((rows, *call.shape))
    if out.size:
        graph.add(Opaque(out, "call", inputs, call))
    return Item(slots(out))


def _try_out(call: Call, lowering: Lowering, inputs: tuple[Array, ...]) -> Array:
    """The parameters' supports may not be known yet, so a failure counts only if every trial fails."""
    failures = []
    for trial in _TRIALS:
        evaluator = Evaluator(lowering.graph, 1)
        evaluator.memory[1:] = trial
        try:
            with np.errstate(all="ignore"):
                return call.at([evaluator.compute(slots(table[0, ...]))[..., 0] for table in inputs])
        except InputError:
            raise
        except MhcliError as error:
            failures.append(error)
    raise failures[0]
