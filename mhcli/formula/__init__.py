"""From a regression formula and a table to the text of a spec."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import yaml

from mhcli.formula.families import family_named
from mhcli.formula.guess import guessed
from mhcli.formula.regression import understood
from mhcli.formula.syntax import spelt
from mhcli.formula.table import Table
from mhcli.formula.writing import Target, comment
from mhcli.spec.starter import SETTINGS, path_from, quoted
from mhcli.text import first_few


class Written(NamedTuple):
    text: str
    notes: list[str]


def regression_spec(
    data: str,
    output: str,
    formula: str | None = None,
    family: str | None = None,
    response: str | None = None,
    settings: Sequence[str] = (),
) -> Written:
    """The spec that is to be saved as `output`. Without a formula, one is guessed, for the `response` if there is one.

    `settings` are overrides of the `read` section.
    """
    chosen = None if family is None else family_named(family)
    table = Table(data, settings)
    unused: list[str] = []
    is_guess = formula is None
    if formula is None:
        formula, chosen, unused = guessed(table, response, chosen)
    regression = understood(formula, chosen, table)
    writer = Target(regression, table)
    target = writer.lines()
    table.check("\n".join(target))

    formula, name = " ".join(formula.split("\n")), regression.response.family.name
    remarks = [f"Not used: {first_few(list(map(spelt, unused)), 20)}."] * bool(unused) + regression.remarks
    lines = [*comment(f"{'A first guess: ' * is_guess}{formula}"), *comment(f"Family: {name}.")]
    lines += [line for each in remarks for line in comment(each)]
    lines += ["", f"data: {quoted(path_from(output, data))}"]
    if table.read:
        lines += ["read:", *(f"  {key}: {_inline(value)}" for key, value in table.read.items())]
    lines += ["", "target: |", *(f"  {line}" if line else "" for line in target)]
    if writer.starts:
        lines += ["", f"init: {_inline(writer.starts)}   # the usual starts lie far from these data"]
    notes = [f"formula: {formula}"] * is_guess + [f"family: {name}"] * (family != name)
    notes += [f"note: {each}" for each in dict.fromkeys([*table.notes, *remarks])]
    return Written("\n".join(lines) + "\n" + SETTINGS, notes)


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{quoted(key)}: {_inline(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return quoted(value) if isinstance(value, str) else yaml.safe_dump(value).split("\n")[0]
