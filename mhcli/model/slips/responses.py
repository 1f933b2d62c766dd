"""Data that was meant to be observed and is not. A name that the data lacks declares a parameter."""

import ast
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

from mhcli.arrays import Array, Shape
from mhcli.language.data_names import folded
from mhcli.language.parser import Statement
from mhcli.model.slips.spelling import Likeness, likeness, says_simulated
from mhcli.model.slips.target import Target, at
from mhcli.text import first_few


class _Slip(IntEnum):
    NO = 0
    LIKELY = 1
    SURE = 2


@dataclass(frozen=True)
class UnmetResponse:
    """A parameter, and the data that it may have been meant for."""

    name: str
    statement: Statement
    meant: list[str]
    is_sure: bool


class _Data(NamedTuple):
    values: Array
    # Without the axes of length 1.
    shape: Shape
    is_read: bool


def warnings(target: Target) -> Iterator[str]:
    for each in unmet_responses(target):
        problem = f"'{each.name}' is sampled as a parameter, not observed: the data has no '{each.name}'."
        remedy = (
            f"Did you mean {_listed(each.meant)}?" if len(each.meant) == 1 else f"Is it one of {_listed(each.meant)}?"
        )
        if not each.meant[0].replace(".", "_").isidentifier():
            remedy += f' Write data["{each.meant[0]}"].'
        yield at(each.statement, f"{problem} {remedy}")
    if target.names.columns.keys and not _observes(target):
        unread = [key for key in target.names.columns.keys if key not in target.read | target.observed]
        yield "Data is given, but nothing is observed: these are draws from the prior." + (
            f" No statement uses {_listed(unread)}." if unread else ""
        )


def _listed(keys: list[str]) -> str:
    return first_few([f"'{key}'" for key in keys])


def _observes(target: Target) -> bool:
    factors = target.names.factors
    return any(each.role == "likelihood" and each.distribution for each in factors) or bool(target.written_on_data)


def unmet_responses(target: Target) -> Iterator[UnmetResponse]:
    if not (unobserved := _unobserved(target)):
        return
    read_by_priors = target.behind(
        source for each in target.statements if each.kind == "sample" for source in target.reads[each] - {each.name}
    )
    for name in target.names.variables:
        if name in target.parameters:
            suspect = _Suspect(target, name, is_leaf=name not in read_by_priors and name not in target.informed)
            if target.names.first_index:
                # BUGS models have many latent and replicated arrays that are shaped as the data is.
                found = suspect.by_name({key: each for key, each in unobserved.items() if not each.is_read})
            else:
                found = suspect.by_name(unobserved) or suspect.by_place(unobserved)
            if found:
                yield found


def _unobserved(target: Target) -> dict[str, _Data]:
    """The data, as given or as defined, that no statement observes in full."""
    names, counts = target.names, Counter[str]()
    for factor in names.factors:
        if factor.name and factor.value is not None and (key := names.key_of(factor.name)):
            counts[key] += factor.value.size
    found = {}
    for source in [*names.columns.keys, *names.about]:
        values = target.values(source)
        if values is not None and (source not in target.observed or 0 < counts[source] < values.size):
            found[source] = _Data(values, _squeezed(values.shape), source in target.read or source in target.observed)
    return found


def _squeezed(shape: Shape) -> Shape:
    return tuple(size for size in shape if size != 1)


class _Suspect:
    """A parameter. It is a leaf if no other distribution depends on it."""

    def __init__(self, target: Target, name: str, is_leaf: bool) -> None:
        self.target, self.name, self.is_leaf = target, name, is_leaf
        self.variable, self.is_informed = target.names.variables[name], name in target.informed
        self.statements = [each for each in target.names.about[name] if each.kind == "sample"]
        self.shape = _squeezed(self.variable.shape)

    @cached_property
    def is_modelled(self) -> bool:
        """Whether its distribution has parameters, as that of a response does."""
        return not self.target.parameters.isdisjoint(self.target.behind(self.target.read_by(self.statements)))

    @cached_property
    def is_stranded(self) -> bool:
        """Whether some of those are tied to no data at all. Those of a prediction are."""
        target = self.target
        loose = (target.ancestors([self.name]) & target.parameters) - target.informed - {self.name}
        return any(
            target.parameters.isdisjoint(target.behind(target.read_by(target.names.about[each]))) for each in loose
        )

    def _fits(self, data: _Data) -> bool:
        """Whether the statement could observe these values as it is written."""
        return data.shape[len(data.shape) - len(self.shape) :] == self.shape

    @property
    def _is_plain_prior(self) -> bool:
        """One real number from a fixed distribution, which nobody would observe."""
        return not (self.shape or self.variable.value.is_integer or self.is_modelled)

    def by_name(self, unobserved: dict[str, _Data]) -> UnmetResponse | None:
        if self.is_informed and self._is_plain_prior:
            return None
        found, judge = [], self._as_latent if self.is_informed else self._as_simulated
        for source, data in unobserved.items():
            fits = data.shape == self.shape or (self.is_modelled and self._fits(data))
            like = likeness(self.name, source) if fits or not self.is_informed else None
            if like and (slip := judge(like, source, data, fits)):
                found.append((slip, like, fits, source))
        if not found:
            return None
        slip, *_, source = max(found)
        return UnmetResponse(self.name, self.statements[0], [source], slip == _Slip.SURE)

    def _as_latent(self, like: Likeness, source: str, data: _Data, _: bool) -> _Slip:
        """For a parameter that the data informs. Such a one is often named after a column, so it takes more."""
        short, long = sorted((folded(self.name), folded(source.replace(".", ""))), key=len)
        if data.is_read:
            is_likely = like == Likeness.TYPO and not long.startswith(short)
        elif like == Likeness.TYPO:
            return _Slip.SURE
        elif like == Likeness.VARIANT:
            is_likely = bool(self.shape) or len(self.name) > 3
        elif like != Likeness.RELATED or not self.is_modelled or self._is_effect(source) or not self._could_be(data):
            is_likely = False
        elif self.variable.value.is_integer:
            is_likely = short in long
        else:
            # Whole numbers beside a real variable are its groups' codes, as site is for site_quality.
            is_likely = long.startswith(short) and bool((data.values % 1 > 0).any())
        return _Slip.LIKELY if is_likely else _Slip.NO

    def _as_simulated(self, like: Likeness, source: str, data: _Data, fits: bool) -> _Slip:
        """For a parameter on which no data depends."""
        if like == Likeness.TYPO and self.is_modelled and (fits or self.statements[0].is_indexed):
            return _Slip.SURE
        if like == Likeness.TYPO:
            return _Slip.NO if data.is_read else _Slip.SURE if fits and not self._is_plain_prior else _Slip.LIKELY
        if not (fits and self.is_modelled) or says_simulated(self.name, source):
            return _Slip.NO
        if like == Likeness.VARIANT and data.is_read:
            return _Slip.NO if not (self.is_leaf and self.is_stranded) else _Slip.SURE if self.shape else _Slip.LIKELY
        if like == Likeness.VARIANT:
            return _Slip.SURE if self.is_leaf else _Slip.LIKELY
        if data.is_read or not self.is_leaf or self._is_effect(source):
            return _Slip.NO
        if like == Likeness.NUMBERED:
            return _Slip.LIKELY if _observes(self.target) else _Slip.NO
        if like == Likeness.RELATED:
            return _Slip.SURE if self.is_stranded else _Slip.LIKELY
        return _Slip.SURE if self.shape and self.is_stranded else _Slip.NO

    def _is_effect(self, source: str) -> bool:
        """Whether it is written as a coefficient is: one number about 0, or named for a column, as gamma_age."""
        match self.statements[0].right:
            case ast.Call(args=[ast.Constant(value=0), *_]):
                return not self.shape
        return not self.shape and self.name.endswith(source)

    def by_place(self, unobserved: dict[str, _Data]) -> UnmetResponse | None:
        """Whatever its name: it stands where a response would, and unused data fits it."""
        if not (self.is_leaf and self.is_stranded and (_observes(self.target) or self._has_predictors())):
            return None
        meant = [
            source
            for source, data in unobserved.items()
            if not (data.is_read or says_simulated(self.name, source) or self._is_effect(source))
            and (data.shape or self.variable.value.is_integer)
            and self._fits(data)
            and self._could_be(data)
        ]
        meant.sort(key=lambda source: (-likeness(self.name, source), -len(set(source) & set(self.name))))
        return UnmetResponse(self.name, self.statements[0], meant, False) if meant else None

    def _has_predictors(self) -> bool:
        """Without them, and with nothing observed, it is as likely the last level of a prior."""
        sources = self.target.behind(self.target.sources_in(self.statements[-1].right))
        return any(self.shape[:1] == each.shape[:1] != () for each in self.target.columns_among(sources).values())

    def _could_be(self, data: _Data) -> bool:
        if data.values.dtype.kind == "U":
            return False
        lower, upper = self.target.support(ast.Name(self.name)) or (-math.inf, math.inf)
        is_fraction = self.variable.value.is_integer and (data.values % 1 > 0).any()
        return not (is_fraction or (data.values < lower).any() or (data.values > upper).any())
