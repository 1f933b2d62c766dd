"""The left side of a formula: what is observed, its trials or censoring, and whether the family can take it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import InputError
from mhcli.formula.expressions import Expressions, literal
from mhcli.formula.families import BINARY, COUNTS, FAMILIES, Family, Support, looks_counted
from mhcli.formula.syntax import Node, bound, refusal, shown
from mhcli.formula.variables import FACTOR_CALLS, Factor, Request, along_rows
from mhcli.language.values import label_text
from mhcli.text import first_few

_MOST_LEVELS = 50


@dataclass(frozen=True)
class Response:
    """`centre` and `spread` say where the linear predictor is to be expected, and `range` how far it can differ."""

    family: Family
    code: str
    values: Array
    centre: float
    spread: float
    range: float
    factor: Factor | None = None
    trials: str | None = None
    censored_if: str | None = None


class Left:
    def __init__(self, node: Node, family: Family | None, expressions: Expressions) -> None:
        self.expressions, self.table, self.family = expressions, expressions.table, family
        # The arguments of `trials` and `cens`, and the status of R's Surv.
        self.extras: dict[str, Node] = {}
        self.node = self._without_extras(node.bare)
        if "trials" in self.extras:
            self.family = self._check_extra("trials", ["binomial"])
        if self.extras.keys() & {"cens", "event"} or node.bare.is_call("Surv"):
            able = [name for name, each in FAMILIES.items() if each.can_be_censored]
            self.family = self._check_extra("censoring", able[::-1])
        wants_levels = self.family is not None and self.family.support is None
        self.request = Request(self.node, expressions, wants_levels or self.node.is_call("ordered", *FACTOR_CALLS))
        if self.request.options or (self.request.is_factor and self.request.key is None):
            raise refusal(f"{shown(self.node)} cannot be the response", "A response with levels must be a column.")
        self.needs = [*self.request.needs, *(f"1 * {expressions.operand(each)}" for each in self.extras.values())]

    def _without_extras(self, node: Node) -> Node:
        if node.is_call("cbind"):
            if len(node.args) != 2:
                raise refusal(f"{shown(node)} must have two columns: the successes and the failures")
            hits, misses = (each.bare for each in bound(node, "successes", "failures", required=2).values())
            pairs = ((hits, misses), (misses, hits))
            totals = (rest.args[0] for rest, part in pairs if rest.is_call("-") and rest.args[1:] == (part,))
            if (total := next(totals, None)) is None:
                total = Node("call", "+", (hits, misses))
                remark = (
                    f"The trials are {total}, so predict needs both for a new row. With trials(n), it needs only n."
                )
                self.table.notes.append(remark)
            self.extras["trials"] = total
            return hits
        if node.is_call("Surv"):
            if len(node.args) > 2:
                raise refusal(f"{shown(node)} is not supported: only right censoring is", "Write Surv(time, event).")
            self.extras = bound(node, "time", "event")
            return self.extras.pop("time")
        if not node.is_call("|"):
            return node
        if not (extra := node.args[1].bare).is_call("trials", "cens"):
            raise refusal(f"{shown(extra)} is not supported after the response", "Write y | trials(n), or t | cens(c).")
        self.extras[extra.word] = bound(extra, "x")["x"]
        return node.args[0].bare

    def _check_extra(self, what: str, able: list[str]) -> Family:
        if self.family is not None and self.family.name not in able:
            raise refusal(f"the family {self.family.name} takes no {what}", f"These do: {', '.join(able)}.")
        return self.family or FAMILIES[able[0]]

    def response(self, found: Mapping[str, Array], offset: Array | float) -> Response:
        variable = self.request.variable(found)
        factor = None if variable.numbers else variable.factor
        y = variable.numbers[0].values if factor is None else factor.codes.astype(float)
        family = self._family(y, factor)
        extras = {name: found[need] for name, need in zip(self.extras, self.needs[::-1], strict=False)}
        trials = self._trials(extras["trials"], y) if "trials" in extras else np.ones(len(y))
        if factor is not None:
            self._check_levels(factor, family)
        elif family.support is not None:
            self._check_support(y, family.support, self.node, f"the family {family.name} takes", _remedy(family, y))
        if not np.ptp(y / np.maximum(trials, 1)) and not (family.support is COUNTS and y.any()):
            raise refusal(f"the response {shown(self.node)} is the same in every row")
        return Response(
            family,
            self.expressions.code(self.request.inner) if self.request.key else self.request.code,
            y,
            *_location(family, y, trials, offset),
            factor,
            self.expressions.code(self.extras["trials"]) if "trials" in extras else None,
            self._censoring(extras),
        )

    def _family(self, y: Array, factor: Factor | None) -> Family:
        if self.family is not None:
            is_single = self.family.name == "binomial" and "trials" not in self.extras
            if is_single and not BINARY.holds(y).all():
                hint = "Write successes | trials(n), or cbind(successes, failures)."
                raise refusal(f"the family binomial needs the trials, as {shown(self.node)} is not 0 and 1", hint)
            return FAMILIES["bernoulli"] if is_single else self.family
        if factor is not None and len(factor.levels) > 2:
            return FAMILIES["cumulative" if self.node.is_call("ordered") else "categorical"]
        if BINARY.holds(y).all():
            return FAMILIES["bernoulli"]
        if y.min() == 0 and looks_counted(y):
            self.table.notes.append(f"{shown(self.node)} looks like counts, for which there is --family negbinomial.")
        return FAMILIES["gaussian"]

    def _check_support(self, values: Array, support: Support, node: Node, who: str, hint: str | None = None) -> None:
        for row in np.flatnonzero(~support.holds(values))[:1]:
            problem = f"{shown(node)} is {label_text(float(values[row]))} in this row, and {who} only {support.words}"
            raise InputError(problem, self.table.place(int(row)), hint)

    def _trials(self, values: Array, y: Array) -> Array:
        node = self.extras["trials"]
        trials = along_rows(np.broadcast_to(values, values.shape or y.shape), node, self.table).astype(float)
        self._check_support(trials, COUNTS, node, "trials are")
        for row in np.flatnonzero(y > trials)[:1]:
            problem = f"{shown(self.node)} is {y[row]:g} in this row, which is more than its {trials[row]:g} trials"
            raise InputError(problem, self.table.place(int(row)))
        return trials

    def _check_levels(self, factor: Factor, family: Family) -> None:
        """Also fixes their order in the spec's `read`, where the model would not find it by itself."""
        key, levels, name = self.request.key or "", factor.levels, shown(self.request.inner)
        listed = first_few(list(map(literal, levels)), 12)
        if family.support not in (None, BINARY) or (family.support is BINARY and len(levels) > 2):
            hint = "Choose the family bernoulli for two levels, and categorical or cumulative for more."
            if self.table.data.values[key].dtype.kind != "U":
                hint += f" For its codes, write as.numeric({self.request.inner})."
            raise refusal(f"{name} has the levels {listed}, which the family {family.name} cannot take", hint)
        if len(levels) > _MOST_LEVELS:
            raise refusal(f"{name} has {len(levels):,} levels, and a response can have {_MOST_LEVELS}")
        is_text = self.table.data.values[key].dtype.kind == "U"
        has_order = self.table.is_ordered(key)
        if family.name == "cumulative" and is_text and not has_order and len(levels) > 2:
            hint = f"List them from lowest to highest: ordered({self.request.inner}, levels = c({listed})) ~ ..."
            raise refusal(f"the order of the levels of {name} is not known", hint)
        if factor.baseline and self.request.baseline is not None and family.name != "categorical":
            raise refusal(f"the family {family.name} has no baseline", "Give the order: factor(y, levels = c(...)).")
        if not has_order and len(levels) > 1 and (not is_text or family.name == "cumulative"):
            self.table.order(key, [int(e) if isinstance(e, float) and e.is_integer() else e for e in levels])

    def _censoring(self, extras: Mapping[str, Array]) -> str | None:
        for name in extras.keys() & {"cens", "event"}:
            node = self.extras[name]
            values, code = along_rows(extras[name], node, self.table), self.expressions.operand(node)
            is_one_two = np.isin(values, (1, 2)).all() and values.max() == 2
            mark = int(name == "cens" or is_one_two)
            if name == "cens" or not is_one_two:
                hint = f"Say which rows are censored, as in cens({node} == 1)."
                hint += " That suits R's coding, where 1 is censored and 2 is an event." * bool(is_one_two)
                self._check_support(values, BINARY, node, f"{'cens' if mark else 'Surv'} takes", hint)
            if (values == mark).all():
                raise refusal(f"every row is censored by {shown(node)}")
            condition = f"{code} == {mark}"
            if self.expressions.is_condition(node):
                condition = self.expressions.code(node) if mark else f"not {code}"
            self.table.notes.append(f"Censored: {(values == mark).sum():,} of {len(values):,} rows, where {condition}.")
            return condition
        return None


def _remedy(family: Family, y: Array) -> str | None:
    if family.support is BINARY:
        return "Write a condition such as I(y == 2), or factor(y) for any two values, or y | trials(n) for counts."
    if family.support is COUNTS and y.min() >= 0:
        return "For a rate, give the count, and add offset(log(exposure))."
    return None


def _location(family: Family, y: Array, trials: Array, offset: Array | float) -> tuple[float, float, float]:
    """The centre, spread and range of the response on the scale of the link. Those of log odds have no units."""
    if family.support is None:
        return -float(np.mean(offset)), 1, 0
    if family.name in ("bernoulli", "binomial"):
        return float(np.log((y.sum() + 0.5) / ((trials - y).sum() + 0.5)) - np.mean(offset)), 1, 0
    if family.link == "identity":
        linked = y - offset
    else:
        linked = np.log(y + 0.5 * (family.support is COUNTS)) - np.log1p(-y * (family.link == "logit")) - offset
    # Where sigma is the noise, it is in the units of the predictor, and so is the spread.
    spread = float(linked.std()) if "sigma" in family.others else max(1, float(linked.std()))
    if not spread > 1e-12 * np.abs(linked).max():
        raise refusal("the response does not vary, apart from its offset")
    if family.support is COUNTS:
        exposure = np.logaddexp.reduce(np.broadcast_to(offset, y.shape))
        return float(np.log(y.sum()) - exposure), spread, float(np.ptp(linked))
    return float(linked.mean()), spread, float(np.ptp(linked))
