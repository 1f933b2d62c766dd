"""The functions that a spec defines. Each call becomes a copy of the body, so all that reads a target sees into it.

A function that is passed to `ode` or `density` becomes a lambda of its unknowns. Whatever in it does not need them is
lifted out, and becomes a further argument.

The trees carry marks. `written` is the call that a tree stands for, and `passing` the call before it had a lambda.
`origin` holds the functions whose bodies a node comes from, outermost first. `argument` is the same for all copies of
one argument.
"""

import ast
import itertools
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

from mhcli import limits
from mhcli.errors import InputError, suggest
from mhcli.language.parser import (
    BOUND,
    Statement,
    Tree,
    bind,
    called,
    copied,
    keyword_of,
    located,
    loop_names,
    name_tree,
    names_in,
    quoted_column,
    shown,
)

# For each call that takes a function: the arguments of its own that follow, and what the function gets first.
TAKERS = {"ode": (("z0", "times"), ("t", "z")), "density": ((), ("x",))}


@dataclass(frozen=True, eq=False)
class OwnFunction:
    name: str
    parameters: tuple[str, ...]
    defaults: Mapping[str, ast.expr]
    statement: Statement

    def __deepcopy__(self, _: object) -> "OwnFunction":
        return self

    @property
    def title(self) -> str:
        return f"{self.name}({', '.join(self.parameters)}), defined at {self.statement.place}"


def blamed(error: InputError, tree: ast.AST) -> InputError:
    """An error that arose at this node, led by the definitions between it and the statement."""
    if error.place is not None or getattr(error, "is_blamed", False):
        return error
    error.message = "".join(f"in {each.title}: " for each in getattr(tree, "origin", ())) + error.message
    vars(error)["is_blamed"] = True
    return error


def _marked(tree: Tree, **marks: object) -> Tree:
    vars(tree).update(marks)
    return tree


class OwnFunctions:
    """`foreign` are the names of the Python functions, and `whole` those of calls that have no value by themselves."""

    def __init__(
        self,
        statements: Iterable[Statement],
        built_in: Collection[str],
        foreign: Collection[str],
        whole: Collection[str],
    ) -> None:
        self.by_name: dict[str, OwnFunction] = {}
        self._foreign, self._whole, self._room = foreign, whole, 0
        for statement in statements:
            with located(statement.place, statement.text):
                function = _read(statement, built_in)
                if function.name in foreign or function.name in self.by_name:
                    first = self.by_name.get(function.name)
                    where = f"at {first.statement.place}" if first else "under 'functions'"
                    raise InputError(f"the function '{function.name}' is defined {where} too")
            self.by_name[function.name] = function

    def expands(self, tree: ast.AST) -> bool:
        name = called(tree)
        if name in TAKERS and name not in self._foreign and isinstance(tree, ast.Call):
            return not (tree.args and isinstance(tree.args[0], ast.Lambda))
        return name in self.by_name

    def in_statement(self, statement: Statement) -> Statement:
        if not any(self.expands(node) for tree in statement.trees for node in ast.walk(tree)):
            return statement
        loops = loop_names(*statement.trees)
        with located(statement.place, statement.text):
            left = statement.left and self.inlined(statement.left, loops)
            clauses = [self.inlined(each, loops) for each in statement.clauses]
            return replace(statement, left=left, right=self.inlined(statement.right, loops), clauses=clauses)

    def inlined(self, tree: Tree, loops: Collection[str]) -> Tree:
        """`loops` are the variables of the loops around it."""
        self._room = limits.INLINED_NODES
        return self._expanded(tree, {*loops, *loop_names(tree)})

    def _expanded(self, tree: Tree, loops: set[str]) -> Tree:
        def change(node: ast.AST) -> ast.AST | None:
            if (room := self._room - 1) < 0:
                raise InputError(f"its functions expand to more than the limit of {limits.INLINED_NODES:,} terms")
            self._room = room
            if not isinstance(node, ast.Call) or not self.expands(node):
                return None
            try:
                found = self._passed(node, loops) if called(node) in TAKERS else self._applied(node, loops)
            except InputError as error:
                raise blamed(error, node) from None
            return _marked(found, **{key: vars(node)[key] for key in ("argument", "written") if key in vars(node)})

        return copied(tree, change)

    def _applied(self, call: ast.Call, loops: set[str]) -> ast.expr:
        function, origin = self.by_name[called(call) or ""], getattr(call, "origin", ())
        if function in origin:
            raise InputError(
                f"'{function.name}' calls itself", hint="Write a recurrence: s[t] = f(s[t - 1]) for t in ..."
            )
        try:
            bound = {**function.defaults, **bind(call, function.name, function.parameters)}
            if absent := [key for key in function.parameters if key not in bound]:
                raise InputError(f"{function.name} is missing its {absent[0]}")
            body = function.statement.right
            outside = names_in(ast.Tuple([*function.defaults.values()])) | (names_in(body) - set(function.parameters))
            if hidden := sorted(outside & loops):
                raise InputError(
                    f"{function.name} reads the variable '{hidden[0]}', which a loop around the call hides"
                )
        except InputError as error:
            raise InputError(error.message, hint=error.hint or f"It is {function.title}.") from None
        arguments = {key: _marked(self._expanded(tree, loops), argument=object()) for key, tree in bound.items()}
        taken = loops | outside | set(function.parameters) | names_in(ast.Tuple([*arguments.values()]))
        body = _substituted(body, arguments, taken, (*origin, function))
        return _marked(self._expanded(body, loops | loop_names(body)), written=call)

    def _passed(self, call: ast.Call, loops: set[str]) -> ast.expr:
        taker = called(call) or ""
        own, unknowns = TAKERS[taker]
        name = call.args[0].id if call.args and isinstance(call.args[0], ast.Name) else None
        if name is None or len(call.args) <= len(own):
            raise InputError(f"write {taker}({', '.join(['f', *own])}, ...), where f names a function of the spec")
        function = self.by_name.get(name)
        if function is None and name not in self._foreign:
            hint = suggest(name, self.by_name) or f"Define it: '{name}({', '.join(unknowns)}, ...) = ...'."
            raise InputError(f"'{name}' is not a function of the spec", hint=hint)
        # Each stands for what the function's own text calls it.
        names = [each + BOUND for each in (*(function.parameters if function else ()), *unknowns)[: len(unknowns)]]
        theirs = [each for each in call.keywords if function and keyword_of(each) in function.parameters]
        given = [*map(name_tree, names), *call.args[1 + len(own) :]]
        inner = _marked(ast.Call(name_tree(name), given, theirs), origin=getattr(call, "origin", ()))
        body, lifted = self._lifted(self._expanded(inner, loops), set(names))
        parameters = ast.arguments([], [ast.arg(each) for each in (*names, *lifted)], None, [], [], None, [])
        arguments = [self._expanded(each, loops) for each in call.args[1 : 1 + len(own)]]
        options = [self._expanded(each, loops) for each in call.keywords if each not in theirs]
        found = ast.Call(call.func, [ast.Lambda(parameters, body), *arguments, *lifted.values()], options)
        return _marked(found, written=call, passing=call, origin=getattr(call, "origin", ()))

    def _lifted(self, body: ast.expr, unknowns: set[str]) -> tuple[ast.expr, dict[str, ast.expr]]:
        """Arithmetic stays inside, so that a gradient has no more sensitivities than the function has arguments."""
        bound, names, lifted = unknowns | loop_names(body), dict[str, str](), dict[str, ast.expr]()
        functions = {node.func for node in ast.walk(body) if isinstance(node, ast.Call)}

        def change(node: ast.AST) -> ast.AST | None:
            if isinstance(node, ast.Lambda) or node in functions:
                return node
            is_value = isinstance(node, ast.Name | ast.Subscript | ast.Call) and called(node) not in self._whole
            is_value |= isinstance(node, ast.BinOp | ast.UnaryOp | ast.IfExp) and hasattr(node, "argument")
            if not isinstance(node, ast.expr) or not is_value or (reads := names_in(node)) & bound:
                return None
            if not reads and not any(map(quoted_column, ast.walk(node))):
                return None
            name = names.setdefault(ast.dump(node), f"_{len(names)}{BOUND}")
            lifted.setdefault(name, node)
            return _marked(name_tree(name), written=node)

        return copied(body, change), lifted


def _substituted(
    body: ast.expr, arguments: Mapping[str, ast.expr], taken: set[str], origin: tuple[OwnFunction, ...]
) -> ast.expr:
    """The body's own loops get names that hide nothing."""
    own = loop_names(body)
    tried = {name: (name + "_" * count for count in itertools.count()) for name in own}
    fresh = {name: next(each for each in tried[name] if each not in taken | own - {name}) for name in own}

    def copy(tree: Tree, looped: frozenset[str]) -> Tree:
        def change(node: ast.AST) -> ast.AST | None:
            if isinstance(node, ast.Name):
                if node.id in arguments.keys() - looped:
                    return copied(arguments[node.id])
                return _marked(ast.Name(fresh[node.id] if node.id in looped else node.id, node.ctx), origin=origin)
            if isinstance(node, ast.GeneratorExp | ast.ListComp):
                inner, clauses = looped, []
                for clause in node.generators:
                    values, inner = copy(clause.iter, inner), inner | loop_names(clause.target)
                    tests = [copy(each, inner) for each in clause.ifs]
                    clauses.append(ast.comprehension(copy(clause.target, inner), values, tests, 0))
                return _marked(type(node)(copy(node.elt, inner), clauses), origin=origin)
            if quoted_column(node) is not None:
                return _marked(copied(node), origin=origin)
            if isinstance(node, ast.Call):
                # A function's name is no variable.
                keywords = [copy(each, looped) for each in node.keywords]
                call = ast.Call(node.func, [copy(each, looped) for each in node.args], keywords)
                return _marked(call, origin=origin, **({"is_span": True} if hasattr(node, "is_span") else {}))
            return None

        return copied(tree, change)

    return copy(_with_origin(body, origin), frozenset())


def _with_origin(body: ast.expr, origin: tuple[OwnFunction, ...]) -> ast.expr:
    body = copied(body)
    for node in ast.walk(body):
        if isinstance(node, ast.expr):
            _marked(node, origin=origin)
    return body


def _read(statement: Statement, built_in: Collection[str]) -> OwnFunction:
    head = statement.left
    assert isinstance(head, ast.Call)
    if (name := called(head) or "") in built_in:
        hint = "Put the inverse on the right, as in p = expit(...); or give your function another name."
        raise InputError(f"the left of '=' must be a name or a new function, and {name} is built in", hint=hint)
    if statement.clauses:
        raise InputError("a function has no 'for' or 'if' clause", hint="Index a variable with brackets: x[i] = ...")
    for each in head.args:
        if not isinstance(each, ast.Name):
            raise InputError(f"the arguments of a function must be names, and '{shown(each)}' is not one")
    defaults = {keyword_of(each): each.value for each in head.keywords}
    parameters = (*(each.id for each in head.args if isinstance(each, ast.Name)), *map(keyword_of, head.keywords))
    if len(set(parameters)) < len(parameters):
        raise InputError("each argument of a function needs a name of its own")
    return OwnFunction(name, parameters, defaults, statement)
