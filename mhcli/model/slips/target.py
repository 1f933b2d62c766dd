"""A lowered target as the checks read it: what each statement uses, and what the data informs."""

import ast
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

from mhcli.arrays import Array
from mhcli.language.distribution_calls import distribution_name, signature
from mhcli.language.parser import Statement, called, quoted_column, root_of, shortened
from mhcli.model.declarations import Declarations
from mhcli.model.variables import Factor


def at(statement: Statement, message: str) -> str:
    return f"{statement.place}: in '{shortened(statement.text)}': {message}"


def adds_axis(tree: ast.AST) -> bool:
    return any(isinstance(node, ast.Constant) and node.value is None for node in ast.walk(tree))


def arguments_of(call: ast.Call) -> dict[str, ast.expr]:
    """By name. Those of a density are `dist` and `x`."""
    name = distribution_name(call)
    positional = signature(name)[0] if name else ("dist", "x")
    return dict(zip(positional, call.args, strict=False)) | {each.arg or "": each.value for each in call.keywords}


class Target:
    """A *source* is the name of a variable, or the key of a column."""

    def __init__(self, names: Declarations) -> None:
        self.names, self.record, self.statements = names, names.record, names.statements
        self.nodes = {
            each: [node for tree in (each.left, each.right, *each.clauses) if tree for node in ast.walk(tree)]
            for each in self.statements
        }
        self.observations = [each for each in self.statements if names.is_observation(each)]
        self.parameters = {name for name, each in names.variables.items() if each.role == "parameter"}

    def expressions(self) -> Iterator[tuple[Statement, ast.AST]]:
        return ((statement, node) for statement, nodes in self.nodes.items() for node in nodes)

    def source(self, tree: ast.AST) -> str | None:
        """What a name or `data["key"]` stands for. A loop's variable is nothing."""
        if not isinstance(tree, ast.Name):
            return quoted_column(tree)
        if tree in self._loop_variables:
            return None
        return tree.id if tree.id in self.names.about else self.names.key_of(tree.id)

    @cached_property
    def _loop_variables(self) -> set[ast.AST]:
        found: set[ast.AST] = set()
        for statement, nodes in self.nodes.items():
            if bound := {ast.unparse(node.target) for node in nodes if isinstance(node, ast.comprehension)}:
                own = bound - statement.names_read() - {statement.name}
                found.update(node for node in nodes if isinstance(node, ast.Name) and node.id in own)
        return found

    def sources_in(self, tree: ast.AST) -> set[str]:
        """Those whose values it uses. `len` uses none."""
        found, pending = set(), [tree]
        while pending:
            node = pending.pop()
            if source := self.source(node):
                found.add(source)
            elif isinstance(node, ast.Call):
                pending += [*node.args, *node.keywords] if called(node) != "len" else []
            else:
                pending += ast.iter_child_nodes(node)
        return found

    @cached_property
    def reads(self) -> dict[Statement, set[str]]:
        """The sources of each statement, but for the one that its left side gives."""
        found = {}
        for each in self.statements:
            left, trees = each.left, [each.right, *each.clauses]
            while isinstance(left, ast.Subscript):
                trees.append(left.slice)
                left = left.value
            found[each] = {source for tree in trees for source in self.sources_in(tree)}
        return found

    @cached_property
    def read(self) -> set[str]:
        return self.read_by(self.statements)

    def read_by(self, statements: Iterable[Statement]) -> set[str]:
        return {source for each in statements for source in self.reads[each]}

    def _closure(self, sources: Iterable[str], follows: Callable[[Statement], bool]) -> set[str]:
        found = set(sources)
        pending = list(found)
        while pending:
            fresh = self.read_by(filter(follows, self.names.about.get(pending.pop(), []))) - found
            found |= fresh
            pending += fresh
        return found

    def behind(self, sources: Iterable[str]) -> set[str]:
        """These, and all that their definitions use."""
        return self._closure(sources, lambda each: each.kind == "define")

    def ancestors(self, sources: Iterable[str]) -> set[str]:
        """These, and all that their definitions and priors use."""
        return self._closure(sources, lambda each: not self.names.is_observation(each))

    def definition(self, tree: ast.AST) -> Statement | None:
        """The one statement that defines a name, if that is what this is."""
        statements = self.names.about.get(self.source(tree) or "", []) if isinstance(tree, ast.Name) else []
        own = [each for each in statements if not self.names.is_observation(each)]
        return own[0] if len(own) == 1 and own[0].kind == "define" else None

    def expanded(self, tree: ast.expr) -> ast.expr:
        """The formula that a name, or its elements, is defined by; or else the tree itself."""
        seen = set()
        while (found := self.definition(root_of(tree))) and found not in seen:
            seen.add(found)
            tree = found.right
        return tree

    def values(self, source: str | None) -> Array | None:
        """Those of a column, or of a definition from data alone."""
        if source in self.names.about:
            variable = self.names.variables[source]
            return variable.value.array if variable.role == "constant" else None
        return self.names.columns.given(source) if source and source in self.names.columns.source.values else None

    def columns_among(self, sources: Iterable[str]) -> dict[str, Array]:
        values = self.names.columns.source.values
        return {key: values[key] for key in sources if key in values and key not in self.names.about}

    @cached_property
    def written_on_data(self) -> list[Statement]:
        """The statements without a ~ that observe."""
        found = []
        for each in self.statements:
            if each.left is None and (columns := self.columns_among(self.behind(self.reads[each]))):
                # A requirement on a whole column observes it, as the signs of latent variables do; a number is a bound.
                found += [each] * (each.kind == "logp" or any(array.ndim for array in columns.values()))
        return found

    @cached_property
    def under_densities(self) -> set[str]:
        """What `logpdf` is taken of, with what that is computed from."""
        densities = (node for _, node in self.expressions() if isinstance(node, ast.Call) and called(node) == "logpdf")
        return self._given_by(found for each in densities if (found := arguments_of(each).get("x")))

    @cached_property
    def observed(self) -> set[str]:
        """Those, and the data on the left of a ~."""
        return self.under_densities | self._given_by(each.left for each in self.observations if each.left)

    def _given_by(self, trees: Iterable[ast.expr]) -> set[str]:
        return self.behind(source for tree in trees for source in self.sources_in(root_of(tree)))

    @cached_property
    def informed(self) -> set[str]:
        """All that the density of the data depends on."""
        return self.ancestors(self.read_by([*self.observations, *self.written_on_data]))

    def support(self, tree: ast.expr) -> tuple[float, float] | None:
        """The bounds of a parameter, or of its elements, if that is what this is and they are data."""
        name = self.source(root_of(tree))
        if name not in self.parameters or any(each.kind == "define" for each in self.names.about[name]):
            return None
        bounds = [each.bounds for each in self.priors(name)]
        if not bounds or not all(end.is_data and end.size for pair in bounds for end in pair):
            return None
        return min(lower.table.min() for lower, _ in bounds), max(upper.table.max() for _, upper in bounds)

    def priors(self, name: str | None) -> list[Factor]:
        return [each for each in self.names.factors if each.name == name and each.slots is not None]
