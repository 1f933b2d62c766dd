"""A whole BUGS model to a spec. The spec is built as a model first, so that an error names a line of the BUGS file."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mhcli import limits
from mhcli.bugs import writing
from mhcli.bugs.conformity import refuse_broadcasts
from mhcli.bugs.context import Context
from mhcli.bugs.cycles import refuse_cycles
from mhcli.bugs.facts import Facts
from mhcli.bugs.functions import helpers_for
from mhcli.bugs.parser import parse
from mhcli.bugs.relations import Translator
from mhcli.bugs.starts import start_from
from mhcli.bugs.symbols import Symbols
from mhcli.bugs.syntax import Program
from mhcli.errors import InputError, Place
from mhcli.language.parser import BUGS_CONVENTIONS
from mhcli.model.model import Model, deep_recursion
from mhcli.sampling.outputs import STORED_IN_FULL
from mhcli.spec import Data, Spec, Statement, load_data, restore_spec
from mhcli.spec.starter import quoted
from mhcli.tables import decode, origin_of, read_bytes
from mhcli.text import first_few


@dataclass(frozen=True)
class Translation:
    text: str
    notes: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class _Target:
    text: str
    context: Context
    model: Model


def translate(path: str, data: Sequence[str], inits: Sequence[str], named: Callable[[str], str] = str) -> Translation:
    """`named` gives a file's path as the spec is to have it."""
    notes: list[str] = []
    origin = origin_of(path)
    source = decode(read_bytes(path, limits.BUGS_BYTES), origin, notes)
    with deep_recursion(), np.errstate(all="ignore"):
        target, warnings = _in_either_dialect(source, origin, load_data(data))
    model, symbols = target.model, target.context.symbols
    notes += [*symbols.data.notes, *target.context.notes]
    notes += [f"'{name}' is a word of the language, so it becomes '{new}'." for name, new in symbols.renamed.items()]
    starts = [start_from(each, named(each), symbols, model, notes) for each in inits]
    sections = [
        writing.comment(f"Translated from {os.path.basename(origin)}. 'mhcli run' samples it.") + "\n",
        writing.listed("data", [quoted(named(each)) for each in data]) if data else "",
        target.text,
        writing.listed("init", starts) if starts else "",
        _keep(model),
        f"chains: {len(starts)}\n" * (len(starts) > Spec.model_fields["chains"].default) + "seed: 1\n",
    ]
    return Translation("\n".join(filter(None, sections)), list(dict.fromkeys(notes)), warnings + model.warnings)


def _in_either_dialect(source: str, origin: str, data: Data) -> tuple[_Target, list[str]]:
    """JAGS's reading of a range such as 1:n-1 comes first. WinBUGS's is taken where JAGS would refuse the model."""
    program = parse(source, origin)
    places = list(dict.fromkeys(program.loose_ranges))
    try:
        target, reading = _target(program, origin, data), "as in JAGS, where 1:n+1 is (1:n)+1; in WinBUGS it is 1:(n+1)"
    except InputError:
        if not places:
            raise
        target = _target(parse(source, origin, as_winbugs=True), origin, data)
        reading = "as in WinBUGS, where 1:n+1 is 1:(n+1), since JAGS's (1:n)+1 gives no model"
    return target, [f"{place}: this range is read {reading}. Brackets would settle it." for place in places]


def _target(program: Program, origin: str, data: Data) -> _Target:
    if not program.relations:
        raise InputError("the model has no relations", Place(origin))
    symbols = Symbols(program, data)
    context = Context(symbols, Facts(symbols))
    translator = Translator(context)
    lines = {relation: translator.lines(relation) for relation in program.relations}
    statements = [Statement(line.text, replace(relation.place)) for relation, own in lines.items() for line in own]
    helpers = helpers_for(each.text for each in statements)
    statements[:0] = [Statement(each, Place(origin)) for each in (BUGS_CONVENTIONS, *helpers)]
    loaded = restore_spec({"target": [BUGS_CONVENTIONS]}, {}, origin)
    model = Model(replace(loaded, statements=statements, data=data.copy()))
    if not len(model.parameters):
        raise InputError("the model has nothing to sample: each of its stochastic nodes is observed", Place(origin))
    refuse_broadcasts(model)
    refuse_cycles(model)
    return _Target(writing.target_text(program, lines, helpers), context, model)


def _keep(model: Model) -> str:
    """BUGS stores only what is monitored, so its models have long arrays that are mere steps of a computation."""
    stored = [each for each in model.variables.values() if each.role != "constant" and not each.name.startswith("_")]
    long = {each.name: each.role for each in stored if each.role != "parameter" and each.value.size > STORED_IN_FULL}
    left_out = [name for name, role in long.items() if role == "definition"]
    kept = [each.name + "_missing" * (each.name in long) for each in stored if each.name not in left_out]
    if not left_out or not kept:
        return ""
    remark = writing.comment(f"Not stored, for having over {STORED_IN_FULL:,} elements: {first_few(left_out)}.")
    return f"{remark}\n" + writing.listed("keep", [f"[{', '.join(map(quoted, kept))}]"])
