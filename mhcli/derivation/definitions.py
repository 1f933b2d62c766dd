"""Reading the definitions, together with what they need of a run's spec."""

import ast
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mhcli import limits
from mhcli.arrays import Array
from mhcli.derivation.indexing import counts_from_one
from mhcli.derivation.namespace import Context, Namespace
from mhcli.derivation.spelling import Spelling
from mhcli.draws import Draws
from mhcli.errors import InputError, Place
from mhcli.language.data_names import Columns
from mhcli.language.distribution_calls import NAMES
from mhcli.language.inlining import OwnFunctions
from mhcli.language.lowering import BUILT_IN, Extra
from mhcli.language.parser import Statement, called, located, parse_statement, parse_statements
from mhcli.language.uneven import parted_by_length
from mhcli.language.values import Uneven
from mhcli.model.python_functions import user_calls
from mhcli.model.variables import Variable
from mhcli.running.restore import stored_data
from mhcli.spec import Data, LoadedSpec, restore_spec
from mhcli.spec.document import Marks
from mhcli.spec.statements import read_statements
from mhcli.spec.typography import plain_expression

_PLACE = Place("definitions")


@dataclass(frozen=True)
class Definitions:
    names: Namespace
    # What is to be stored, under the names as they were written.
    results: dict[str, Variable]
    texts: list[str]


def read_definitions(draws: Draws, definitions: Sequence[str], origin: str, allow_code: bool) -> Definitions:
    if not any(each.strip() for each in definitions):
        raise InputError("there is nothing to derive", hint="Give a definition, as in 'gap = a - b'.")
    texts = [each.text for each in read_statements(list(map(plain_expression, definitions)), Marks(_PLACE.file))]
    if len(texts) > limits.STATEMENTS:
        raise InputError(f"there are more definitions than the limit of {limits.STATEMENTS:,}")
    loaded = restore_spec(draws.meta["spec"], stored_data(draws, origin), origin) if "spec" in draws.meta else None
    of_spec = parse_statements([(each.text, each.place) for each in loaded.statements]) if loaded else []
    first = of_spec[0].first_index if of_spec else int(counts_from_one(draws))
    data, read = (loaded.data, loaded.spec.read) if loaded else (Data(), None)
    columns = Columns(data, read=read)
    in_spec = {each.name for each in of_spec if each.name}
    spelling = Spelling(draws, texts, {*in_spec, *columns.keys})
    stored = {alias: name for alias, name in spelling.meant.items() if name in draws.variables}
    own = [_parsed(text, spelling, first) for text in texts]
    for each in (each for each in own if each.kind == "define"):
        _refuse_clash(each, stored, in_spec, columns)

    is_python = loaded is not None and _calls_any([*own, *_needed(own, of_spec, stored)], of_spec, loaded)
    calls: dict[str, Extra] = user_calls(loaded, allow_code) if loaded and is_python else {}
    written = (each for each in [*of_spec, *own] if each.kind == "function")
    functions = OwnFunctions(written, (*BUILT_IN, "grad", "new"), calls, set(NAMES) - set(calls))
    own = [functions.in_statement(each) for each in own if each.kind == "define"]
    inherited = [functions.in_statement(each) for each in of_spec if each.kind == "define"]
    dropped = _parameters(of_spec, columns) - stored.keys()
    inherited = _needed(own, inherited, {*stored, *dropped})
    context, statements = Context(draws, stored, frozenset(dropped), frozenset(inherited)), [*inherited, *own]
    while True:
        names = Namespace(statements, Columns(data, read=read), calls, functions, context)
        try:
            with np.errstate(all="ignore"):
                names.resolve_all()
            break
        except Uneven as error:
            statements = parted_by_length(statements, error, names.lowering)
    return Definitions(names, _results(own, names, spelling), texts)


def _parsed(text: str, spelling: Spelling, first_index: int) -> Statement:
    with located(_PLACE, text):
        if not re.search(r"~|<-|(?<![<>=!])=(?!=)|^require\b", text):
            raise InputError("this is not a definition", hint=f"Give it a name: 'x = {text}'.")
    statement = replace(parse_statement(spelling.in_language(text), _PLACE, first_index), text=text)
    with located(_PLACE, text):
        if statement.kind not in ("define", "function"):
            hint = "Write 'name = expression'. 'mhcli predict' draws new values."
            raise InputError("only definitions can be derived from draws", hint=hint)
    return statement


def _refuse_clash(statement: Statement, stored: Collection[str], in_spec: Collection[str], columns: Columns) -> None:
    """Beside the others, it would be taken for them."""
    name = statement.name or ""
    holder = "draws have" if name in stored else "run's data has" if columns.exact(name) else "run's spec has"
    if name in stored or name in in_spec or columns.exact(name):
        with located(statement.place, statement.text):
            raise InputError(f"the {holder} '{name}' already", hint="Choose another name.")


def _parameters(of_spec: list[Statement], columns: Columns) -> set[str]:
    """The names on the left of ~ that are neither data nor defined as a whole."""
    read = {name for each in of_spec for name in each.names_read() - {each.name}}
    defined = {each.name for each in of_spec if each.kind == "define" and not each.is_indexed}
    return {
        name
        for each in of_spec
        if each.kind == "sample" and (name := each.name) and name not in defined and not columns.exact(name)
        if not (columns.dotted(name) if name in read or each.first_index else columns.alike(name))
    }


def _needed(own: list[Statement], of_spec: list[Statement], known: Collection[str]) -> list[Statement]:
    """The spec's definitions that these read, directly or not, apart from those that are `known`."""
    pending, names = list(own), set[str]()
    while pending:
        new = pending.pop().names_read() - names - set(known)
        names |= new
        pending += [each for each in of_spec if each.kind == "define" and each.name in new]
    return [each for each in of_spec if each.kind == "define" and each.name in names]


def _calls_any(statements: list[Statement], of_spec: list[Statement], loaded: LoadedSpec) -> bool:
    """Whether the run's Python functions are needed, which most definitions can do without."""
    bodies = [*statements, *(each for each in of_spec if each.kind == "function")]
    nodes = (node for each in bodies for tree in each.trees for node in ast.walk(tree))
    return any(called(node) in loaded.spec.functions for node in nodes)


def _only_cells(variable: Variable, declared: Array) -> Variable:
    """As a vector whose labels keep the elements' names."""
    cells = [variable.element(k)[len(variable.name) + 1 : -1] for k in np.flatnonzero(declared).tolist()]
    return replace(variable, value=variable.value[declared].flat(), labels=(np.array(cells),))


def _results(own: list[Statement], names: Namespace, spelling: Spelling) -> dict[str, Variable]:
    results = {}
    for statement in own:
        name = spelling.meant.get(statement.name or "", statement.name or "")
        if name.startswith("_"):
            continue
        variable = names.variables[statement.name or ""]
        undeclared = names.undeclared(variable.name)
        results[name] = variable if undeclared is None else _only_cells(variable, ~undeclared)
        with located(statement.place, statement.text):
            if variable.value.kind == "text" or not variable.value.size:
                raise InputError(f"'{name}' holds no numbers", hint="Start its name with _ if it is only a step.")
    if not results:
        raise InputError("there is nothing to derive", hint="Functions, and names that start with _, are only steps.")
    return results
