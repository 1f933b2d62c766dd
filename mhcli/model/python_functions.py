"""Users' own Python functions, and calls of them in expressions."""

from __future__ import annotations

import ast
import os
import sys
import time
import traceback
import types
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.errors import InputError, MhcliError, Place, RunError, suggest
from mhcli.graph.interpreter import Interpreter
from mhcli.graph.nodes import Node, data, slots
from mhcli.graph.stages import PythonCall
from mhcli.language.lowering import Extra, Lowering
from mhcli.language.parser import identifier
from mhcli.language.values import Item, Scope
from mhcli.spec import LoadedSpec
from mhcli.spec.callables import callable_of, is_callable

if TYPE_CHECKING:
    from concurrent.futures import Executor

# A function slower than this is worth the trip to another process.
_SLOW_SECONDS = 5e-4
_loaded: dict[tuple[str, str], dict[str, Any]] = {}
_pools: dict[int, Executor] = {}
# Values for the parameters, at which a function is tried to learn the shape of its result.
_TRIALS = (0.5, 1.0, 0.1, 2.0, 0.0, -1.0, 10.0, 100.0)
# The built-in names of the first release. A later one yields to a Python function, whose spec may be older than it.
_RESERVED = frozenset(
    """abs arange bernoulli bernoulli_logit bernoulli_probit beta beta_binomial binomial binomial_logit categorical
    categorical_logit cauchy chi_square choice cholesky column_stack cos cumsum diag dirichlet discrete_uniform erf exp
    expit expm1 exponential eye flat floor gamma geometric grad gumbel half_cauchy half_normal inv inv_gamma inv_wishart
    laplace len levels lgamma lkj log log1p log_ndtr logaddexp logccdf logcdf logdet logistic logit lognormal logpdf
    logsumexp max maximum mean min minimum mixture multinomial mvnormal mvstudent_t ndtr neg_binomial new normal ones
    pareto poisson poisson_log prod range sin softmax softplus solve sqrt std student_t sum tan tanh uniform weibull
    where wishart zeros""".split()  # noqa: SIM905
)


@dataclass(frozen=True)
class UserFunction:
    """Carries its source, so that a worker needs no shared disk. A callable stays in this process."""

    path: str
    source: str
    name: str
    place: Place

    @staticmethod
    def read(reference: str, folder: Path, place: Place) -> UserFunction:
        if is_callable(reference):
            callable_of(reference, place)
            return UserFunction(reference, "", reference.rpartition(":")[2], place)
        file, _, name = reference.rpartition(":")
        try:
            source = (folder / file).read_text(encoding="utf-8-sig")
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read '{file}': {getattr(error, 'strerror', None) or error}", place) from None
        return UserFunction(os.path.abspath(folder / file), source, name, place)

    def _load(self) -> Callable[..., Any]:
        if is_callable(self.path):
            return callable_of(self.path, self.place)
        if (self.path, self.source) not in _loaded:
            module = types.ModuleType(f"_mhcli_user_{len(_loaded)}")
            module.__file__ = self.path
            sys.modules[module.__name__] = module
            sys.path.insert(0, os.path.dirname(self.path))
            try:
                exec(compile(self.source, self.path, "exec"), vars(module))
            except (Exception, SystemExit) as error:
                raise InputError(f"loading '{self.path}' failed:\n{_trace(error)}", self.place) from None
            _loaded[self.path, self.source] = vars(module)
        names = _loaded[self.path, self.source]
        function: Callable[..., Any] | None = names.get(self.name)
        if not callable(function):
            raise InputError(f"'{self.path}' has no function '{self.name}'", self.place, suggest(self.name, names))
        return function

    def __call__(self, positional: list[Any], keywords: dict[str, Any]) -> Array:
        function = self._load()
        try:
            result = function(*positional, **keywords)
        except (Exception, SystemExit) as error:
            raise self.failure(positional, keywords, f"failed:\n{_trace(error)}") from None
        try:
            if result is None or isinstance(result, str):
                raise TypeError
            return np.asarray(result, np.float64)
        except (TypeError, ValueError):
            raise self.failure(positional, keywords, f"returned {result!r:.80}, which is not numbers") from None

    def failure(self, positional: list[Any], keywords: dict[str, Any], what: str) -> MhcliError:
        with np.printoptions(threshold=12, floatmode="unique", linewidth=10_000):
            listed = [*map(repr, positional), *(f"{key}={value!r}" for key, value in keywords.items())]
        return RunError(f"{self.name}({', '.join(listed)}) {what}", self.place)


def _trace(error: BaseException) -> str:
    frames = error.__traceback__.tb_next if error.__traceback__ else None
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()


@dataclass(eq=False)
class Call:
    """One call in an expression. Of its `arguments`, those that are None come from the state, in order."""

    function: UserFunction
    arguments: list[Any]
    keywords: list[str]
    is_integer: list[bool]
    shape: Shape | None = None
    _slow: bool = field(default=False, compare=False)

    def __call__(self, points: list[list[Array]], workers: int = 1) -> list[Array]:
        can_spread = min(len(points), workers) > 1 and not is_callable(self.function.path)
        if self._slow and can_spread and (pool := _workers(workers)) is not None:
            return list(pool.map(self.at, points))
        started = time.perf_counter()
        results = [self.at(point) for point in points]
        self._slow = len(points) > 1 and time.perf_counter() - started > _SLOW_SECONDS * len(points)
        return results

    def at(self, varying: list[Array]) -> Array:
        typed = (
            each.astype(np.int64) if is_integer and np.isfinite(each).all() else each
            for each, is_integer in zip(varying, self.is_integer, strict=True)
        )
        values = [next(typed) if each is None else each for each in self.arguments]
        values = [each.item() if not each.ndim else each.copy() for each in values]
        split = len(values) - len(self.keywords)
        positional, keywords = values[:split], dict(zip(self.keywords, values[split:], strict=True))
        result = self.function(positional, keywords)
        if self.shape is not None and result.shape != self.shape:
            raise self.function.failure(positional, keywords, f"returned shape {result.shape}, and before {self.shape}")
        return result


def _workers(count: int) -> Executor | None:
    """Processes, since threads would wait for each other's hold on the interpreter."""
    import multiprocessing
    import signal
    from concurrent.futures import ProcessPoolExecutor

    if count not in _pools and not multiprocessing.current_process().daemon:
        # A fork needs no guard in the caller's main module, but only Linux does it safely.
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        _pools[count] = ProcessPoolExecutor(count, context, signal.signal, (signal.SIGINT, signal.SIG_IGN))
    return _pools.get(count)


def close_workers() -> None:
    while _pools:
        _pools.popitem()[1].shutdown(cancel_futures=True)


def user_calls(loaded: LoadedSpec, allow_code: bool) -> dict[str, Extra]:
    calls: dict[str, Extra] = {}
    for name, reference in loaded.spec.functions.items():
        place = loaded.place("functions", name)
        if not name.isidentifier() or name in _RESERVED:
            raise InputError(f"'{name}' cannot name a function: it is built in, or is not a name", place)
        if not allow_code and not is_callable(reference):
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
    call = Call(function, fixed, keywords, [node.is_integer for node in varying])
    inputs = tuple(np.broadcast_to(graph.in_slots(node), (rows, *node.shape[1:])) for node in varying)
    call.shape = _try_out(call, lowering, inputs).shape
    out = graph.allocate((rows, *call.shape))
    if out.size:
        graph.add(PythonCall(out, "call", inputs, call))
    return Item(slots(out))


def _try_out(call: Call, lowering: Lowering, inputs: tuple[Array, ...]) -> Array:
    """The parameters' supports may not be known yet, so a failure counts only if every trial fails."""
    failures = []
    for trial in _TRIALS:
        interpreter = Interpreter(lowering.graph, np.full((1, 1), trial), np.arange(1, lowering.graph.size))
        try:
            with np.errstate(all="ignore"):
                return call.at([interpreter.compute(slots(table[0, ...]))[..., 0] for table in inputs])
        except InputError:
            raise
        except MhcliError as error:
            failures.append(error)
    raise failures[0]
