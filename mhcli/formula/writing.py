"""A regression as the statements of a target, with its priors and the reasons for them."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mhcli.formula.design import Cell, Coefficient, Design, Scale, design
from mhcli.formula.expressions import literal, stem_of
from mhcli.formula.regression import Grouping, Regression
from mhcli.formula.table import Table
from mhcli.formula.variables import Factor, Number
from mhcli.spec.starter import quoted
from mhcli.text import printable

# A prior's sd, in spreads of the response on the scale of the link.
WIDTH = 2.5
_FAR_START = 4
_LINE = 116
_SCALAR = Coefficient("")


def comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(printable(text), _LINE - 2, break_on_hyphens=False)]


def _rounded(number: float, unit: float | None = None) -> str:
    """To two digits, or to about a twentieth of the unit."""
    value = float(f"{number:.2g}") if unit is None else round(number, -math.floor(math.log10(unit / 10)))
    return f"{value + 0:.15g}" if 1e-4 <= abs(value) < 1e7 or unit or not value else f"{value:.2g}"


def _continued(pieces: Sequence[str]) -> str:
    """A statement that goes on over as many lines as it needs."""
    lines = [pieces[0]]
    for piece in pieces[1:]:
        if len(lines[-1]) + len(piece) > _LINE - 3:
            lines[-1:] = [f"{lines[-1]} \\", "   "]
        lines[-1] += f" {piece}"
    return "\n".join(lines)


class Target:
    def __init__(self, regression: Regression, table: Table) -> None:
        self.regression, self.response, self.table = regression, regression.response, table
        self.family = self.response.family
        # The axis that every coefficient has besides its own.
        self.outcome = self.response.factor if self.family.name == "categorical" else None
        # Without an intercept the coefficients must explain the response's size; and unless a factor stands in for
        # one, so must the noise.
        coefficients = regression.design.coefficients
        self.size = math.hypot(self.response.spread, self.response.centre)
        has_level = any(not each.numbers and not any(each.contrasted) for each in coefficients)
        self.spread = self.response.spread if has_level else self.size
        self.terms: list[str] = []
        self.definitions: dict[str, None] = {}
        self.names = {name: table.fresh(name, f"the family's {name}") for name in self.family.others}
        self.counters: list[str] = []
        # It comes last, so that the summary begins with the coefficients that were asked for.
        self.centred: list[str] = []
        self.starts: dict[str, str] = {}

    def lines(self) -> list[str]:
        sections = [list(self._fixed(self.regression.design))]
        sections += [list(self._varying(each)) for each in self.regression.groupings]
        sections += [list(self._others()), self.centred]
        if self.definitions:
            sections.insert(0, [*comment("Columns computed from the data. They stay as they are for new rows.")])
            sections[0] += self.definitions
        sections.append(list(self._likelihood()))
        return "\n\n".join("\n".join(each) for each in sections if each).split("\n")

    def _sd(self, scale: Scale, spread: float) -> float:
        # Two equal groups that are 2 spreads apart make up the whole spread.
        return scale.size * (max(2 * WIDTH * spread, self.response.range) if scale.of_contrast else WIDTH * spread)

    def _counters(self, count: int) -> list[str]:
        while len(self.counters) < count:
            self.counters.append(self.table.fresh("klmnpq"[len(self.counters) % 6]))
        return self.counters[:count]

    def _term(self, name: str, indices: Sequence[str], numbers: Sequence[Number]) -> str:
        self.definitions |= dict.fromkeys(line for each in numbers for line in each.definitions)
        codes = [each.code for each in numbers]
        if self.outcome:
            codes = [f"({each})[:, None]" if "**" in each else f"{each}[:, None]" for each in codes]
        return " * ".join([name + f"[{', '.join(indices)}]" * bool(indices), *codes])

    def _declared(self, name: str, prior: str, own: Coefficient = _SCALAR, fixed: Sequence[Cell] = ()) -> Iterator[str]:
        """With an element for each level of the factors: 0 at a baseline that is contrasted, and in `fixed` cells."""
        axes = [*zip(own.factors, own.contrasted, strict=True), *([(self.outcome, True)] if self.outcome else [])]
        if not axes:
            yield f"{name} ~ {prior}"
            return
        counters = self._counters(len(axes))
        left = f"{name}[{', '.join(counters)}]"
        loops = " ".join(f"for {k} in levels({factor.code})" for k, (factor, _) in zip(counters, axes, strict=True))
        baselines = [(k, f.levels[f.baseline]) for k, (f, less) in zip(counters, axes, strict=True) if less]
        is_zero = [f"or {k} == {literal(level)}" for k, level in baselines]
        is_free = [f"and {k} != {literal(level)}" for k, level in baselines]
        if fixed:
            # Whichever list is the shorter.
            free = sorted(set(own.cells()) - set(fixed))
            among = _any_of(min(fixed, free, key=len), own.factors, counters)
            zero, other = ("", "not ") if len(fixed) <= len(free) else ("not ", "")
            is_zero += [f"or {zero}{among[0]}", *among[1:]]
            is_free += [f"and {other}{among[0]}", *among[1:]]
        for tests in filter(None, (is_zero, is_free)):
            tests[0] = f"if {tests[0].partition(' ')[2]}"
        # A fraction is a label only in a loop.
        if len(axes) == len(baselines) == len(is_zero) == 1 and not _is_fraction(baselines[0][1]):
            yield f"{name}[{literal(baselines[0][1])}] = 0"
        elif is_zero:
            yield _continued([f"{left} = 0 {loops}", *is_zero])
        yield _continued([f"{left} ~ {prior}", loops, *is_free])

    def _fixed(self, found: Design) -> Iterator[str]:
        kept = [each for each in found.coefficients if found.columns_of(each)]
        names = {each: self.table.fresh(f"b_{each.stem}", each.title) for each in kept if not each.is_intercept}
        has_intercept = len(names) < len(kept)
        if has_intercept:
            yield from self._intercept(found, names)
        spread = self.spread if has_intercept else self.size
        if names:
            yield from comment(f"Weak priors: each term alone could explain {WIDTH} times {self._in_words(spread)}.")
        for own, name in names.items():
            sd = max(self._sd(found.scales[each], spread) for each in found.columns_of(own))
            fixed = [each.cell for each in found.aliased if each.coefficient is own]
            yield from self._declared(name, f"normal(0, {_rounded(sd)})", own, fixed)
            self.terms.append(self._term(name, [each.code for each in own.factors], own.numbers))

    def _in_words(self, spread: float) -> str:
        if spread == 1 and self.family.link != "identity":
            return f"a spread of 1 on the {self.family.link} scale"
        scale = f" on the {self.family.link} scale" * (self.family.link != "identity")
        return f"the response's {'spread' if spread == self.response.spread else 'size'}{scale}, {_rounded(spread)}"

    def _intercept(self, found: Design, names: dict[Coefficient, str]) -> Iterator[str]:
        """What is sampled lies amid the data, where a prior can be placed and the slopes hardly bear on it."""
        response, is_ordinal = self.response, self.family.name == "cumulative"
        name = self.table.fresh(*(("cutpoints", "the cutpoints") if is_ordinal else ("Intercept", "the intercept")))
        shifts = list(self._shifts(found, names, is_ordinal))
        sampled = self.table.fresh(f"{name}_centred") if shifts else name
        centre = _rounded(-response.centre if is_ordinal else response.centre, response.spread)
        if is_ordinal and response.factor:
            self.names["cutpoints"], what = name, "The log odds of each level or a lower one"
            count = len(response.factor.levels) - 1
            prior = [f"{sampled} ~ normal({centre}, {_rounded(2 * WIDTH)}, shape={count}, ordered=True)"]
        else:
            self.terms.append(name)
            what = self.family.predictor.capitalize()
            sd = self._sd(Scale(1, any(each.is_binary for each in names)), self.spread)
            prior = list(self._declared(sampled, f"normal({centre}, {_rounded(sd)})"))
        # From the usual starts, near 0, group effects would take up a large mean, and be slow to give it back.
        if self.regression.groupings and self.family.link == "log" and abs(response.centre) > _FAR_START:
            self.starts[sampled] = f"normal({centre}, {_rounded(response.spread / 2)})"
        why = "Its prior is wide, and placed to suit the response."
        if not shifts:
            yield from [*comment(f"{what}{' at the baseline' * bool(names)}. {why}"), *prior]
            return
        yield from [*comment(f"{what}, at predictors of 0."), _continued([f"{name} = {sampled}", *shifts])]
        self.centred = [*comment(f"{name} at the predictors' means, which samples better. {why}"), *prior]

    def _shifts(self, found: Design, names: dict[Coefficient, str], is_added: bool) -> Iterator[str]:
        for own, name in names.items():
            if not own.is_binary and not any(own.contrasted):
                unit = 1 / max(found.scales[each].size for each in found.columns_of(own))
                mean = float(own.product(len(self.response.values)).mean())
                at = ", ".join(literal(each.levels[each.baseline]) for each in own.factors)
                if abs(mean) > unit / 4:
                    sign = "+" if (mean < 0) != is_added else "-"
                    yield f"{sign} {_rounded(abs(mean), unit)} * {name}" + f"[{at}]" * bool(at)

    def _varying(self, grouping: Grouping) -> Iterator[str]:
        stem = grouping.stem
        for at, block in enumerate(each for each in grouping.blocks if each.scales):
            if at:
                grouping = replace(grouping, stem=f"{stem}_{stem_of(next(iter(block.scales)).coefficient.stem)}")
            is_correlated = not block.is_independent and len(block.scales) > 1
            moved: list[str] = []
            if is_correlated:
                block = self._centred(block, moved)
            effects = {each.coefficient: scale.size * WIDTH * self.spread for each, scale in block.scales.items()}
            kind = "Correlated effects" if is_correlated else "Effects" if len(effects) > 1 else "An effect"
            yield from comment(f"{kind} for each {grouping.title}. An sd's prior is as wide as a coefficient's.")
            if moved:
                yield from comment(f"'centre' is the intercept at {', '.join(moved)}, as 0 is far from the data.")
            if len(effects) > 1 and not self.outcome:
                yield from self._vector(grouping, effects, is_correlated)
                continue
            for own, sd in effects.items():
                suffix = f"_{stem_of(own.stem)}" * (len(effects) > 1 and not own.is_intercept)
                yield from self._single(grouping, own, sd, suffix)

    def _centred(self, block: Design, moved: list[str]) -> Design:
        """The same model, since correlated effects take in any shift of a slope's origin."""
        rows, effects = len(self.response.values), [each.coefficient for each in block.scales]
        for at, own in enumerate(effects if effects[0].is_intercept else ()):
            values = own.product(rows)
            if at and own.is_far:
                origin = _rounded(float(values.mean()), 10 * float(values.std()))
                code = f"({' * '.join(each.code for each in own.numbers)} - {origin})".replace("- -", "+ ")
                needed = tuple(line for each in own.numbers for line in each.definitions)
                effects[at] = Coefficient(own.stem, (Number(own.stem, code, values - float(origin), needed),))
                moved.append(f"{own.stem} = {origin}")
        return design([replace(effects[0], stem="centre"), *effects[1:]], rows) if moved else block

    def _single(self, grouping: Grouping, effect: Coefficient, width: float, suffix: str) -> Iterator[str]:
        sd, name = (self.table.fresh(f"{each}_{grouping.stem}{suffix}") for each in ("sd", "r"))
        yield from self._declared(sd, f"half_normal({_rounded(width)})")
        own = f"{sd}[{self._counters(len(grouping.factors) + 1)[-1]}]" if self.outcome else sd
        yield from self._declared(
            name, f"normal(0, {own})", Coefficient("", (), grouping.factors, (False,) * len(grouping.factors))
        )
        self.terms.append(self._term(name, [each.code for each in grouping.factors], effect.numbers))

    def _vector(self, grouping: Grouping, effects: dict[Coefficient, float], is_correlated: bool) -> Iterator[str]:
        labels, sd, name = (self.table.fresh(f"{each}_{grouping.stem}") for each in ("_by", "sd", "r"))
        ordered = sorted(effects, key=lambda each: each.stem)
        yield f"{labels} = levels([{', '.join(quoted(each.stem) for each in ordered)}])   # in sorted order"
        yield f"{sd}[{labels}] ~ half_normal([{', '.join(_rounded(effects[each]) for each in ordered)}])"
        prior = f"normal(0, {sd})"
        if is_correlated:
            cor = self.table.fresh(f"cor_{grouping.stem}")
            yield f"{cor}[{labels}[:, None], {labels}] ~ lkj({len(effects)}, 1)   # all correlation matrices alike"
            prior = f"mvnormal(0, diag({sd}) @ {cor} @ diag({sd}))"
        counters, codes = self._counters(len(grouping.factors)), [each.code for each in grouping.factors]
        loops = " ".join(f"for {k} in levels({code})" for k, code in zip(counters, codes, strict=True))
        yield _continued([f"{name}[{', '.join(counters)}, {labels}] ~ {prior}", loops])
        self.terms += [self._term(name, [*codes, quoted(each.stem)], each.numbers) for each in effects]

    def _others(self) -> Iterator[str]:
        y = self.response.values
        for name, (prior, reason) in self.family.others.items():
            if "log_precision" in prior:
                precision = y.mean() * (1 - y.mean() if self.family.link == "logit" else y.mean()) / y.var()
                prior = prior.format(log_precision=_rounded(float(np.log(precision)), 1))
            yield f"{self.names[name]} ~ {prior.format(wide=_rounded(WIDTH * self.spread))}   # {reason}"

    def _likelihood(self) -> Iterator[str]:
        response, terms = self.response, [*self.terms, *self.regression.offsets]
        eta = self.table.fresh("_eta")
        what = self.family.predictor
        if response.factor and self.family.name == "bernoulli":
            what += f" of {literal(response.factor.levels[1])}"
        yield from comment(f"The linear predictor: {what}. A name that starts with _ is not stored.")
        yield _continued([f"{eta} = {terms[0] if terms else 0}", *(f"+ {each}" for each in terms[1:])])
        distribution = self.family.likelihood.format(eta=eta, trials=response.trials, **self.names)
        if response.censored_if:
            distribution = f"censored({distribution}, right_if={response.censored_if})"
        yield f"{response.code} ~ {distribution}"


def _any_of(cells: Sequence[Cell], factors: Sequence[Factor], counters: Sequence[str]) -> list[str]:
    """A condition in brackets, in pieces."""
    tests = [
        " and ".join(f"{k} == {literal(f.levels[at])}" for k, f, at in zip(counters, factors, cell, strict=False))
        for cell in cells
    ]
    pieces = [f"({tests[0]}", *(f"or {each}" for each in tests[1:])]
    return [*pieces[:-1], f"{pieces[-1]})"]


def _is_fraction(level: object) -> bool:
    return isinstance(level, float) and not level.is_integer()
