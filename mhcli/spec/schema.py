"""The keys of a spec, their types and their defaults."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, WithJsonSchema, model_validator

from mhcli import limits
from mhcli.spec.read_section import Read

_LARGEST_COUNT = 2**62
# Editors that read YAML 1.1 take 1e5 for text, and those that read 1.2 do the same to 100_000.
_NUMBER_AS_TEXT = {"type": "string", "pattern": r"^[0-9][0-9_]*(\.[0-9]*)?([eE][-+]?[0-9]+)?$"}
_TEXT = {"type": "string"}
_TEXTS = {"type": "array", "items": _TEXT, "minItems": 1}


def _any_of(*schemas: dict[str, Any]) -> WithJsonSchema:
    return WithJsonSchema({"anyOf": list(schemas)})


def _as_number(value: Any) -> int | float | None:
    if isinstance(value, str) and len(value) < 100 and re.fullmatch(_NUMBER_AS_TEXT["pattern"], value):
        digits = value.replace("_", "")
        return int(digits) if digits.isdigit() else float(digits)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    return value if abs(value) < 1e300 else None


def _integer(value: Any, least: int, most: int = _LARGEST_COUNT, alternative: str = "") -> int:
    number = _as_number(value)
    if number is None or number != math.floor(number) or number < least:
        raise ValueError(f"must be {alternative}an integer of at least {least}")
    if number > most:
        raise ValueError(f"must be within the limit of {most:,}")
    return int(number)


def _above(value: Any, bound: int) -> float:
    number = _as_number(value)
    if number is None or number <= bound:
        raise ValueError(f"must be a number above {bound}")
    return float(number)


def _burn_in(value: Any) -> int | str:
    return "auto" if value == "auto" else _integer(value, 0, alternative="'auto' or ")


def _temperatures(value: Any) -> int | list[float]:
    if not isinstance(value, list):
        return _integer(value, 1, limits.CHAINS, alternative="a list of temperatures or ")
    numbers = [_as_number(item) for item in value]
    ladder = [float(number) for number in numbers if number is not None and number >= 1]
    if not value or len(ladder) < len(value):
        raise ValueError("must list numbers of at least 1")
    return ladder


def _names(value: Any) -> Any:
    if isinstance(value, str):
        return [value]
    if not isinstance(value, list) or not value:
        raise ValueError("must be a name, or a list of names")
    return value


def _proposal(value: Any) -> Any:
    if not isinstance(value, str | dict):
        raise ValueError("must be the name of a kernel, or a mapping with 'kind'")
    return value


def _expression(value: Any) -> Any:
    return value if isinstance(value, str) or _as_number(value) is None else repr(value)


def _data(value: Any) -> Any:
    sources = value if isinstance(value, list) else [value]
    if value is not None and not all(
        isinstance(source, dict) or (isinstance(source, str) and source) for source in sources
    ):
        raise ValueError("must be a path, a mapping from names to values, or a list of these")
    return value


def _starts(value: Any) -> Any:
    starts = value if isinstance(value, list) else [value]
    if not starts or not all(isinstance(each, dict) or (isinstance(each, str) and each) for each in starts):
        raise ValueError("must be a mapping from names to starts, the path of a file of them, or a list of these")
    return value


def _function(value: Any) -> str:
    if not isinstance(value, str) or not re.fullmatch(r".+:[^\W\d]\w*", value):
        raise ValueError("must have the form file.py:function")
    return value


def _integers(least: int, *others: dict[str, Any]) -> WithJsonSchema:
    return _any_of({"type": "integer", "minimum": least}, _NUMBER_AS_TEXT, *others)


def _numbers(bound: int) -> WithJsonSchema:
    return _any_of({"type": "number", "exclusiveMinimum": bound}, _NUMBER_AS_TEXT)


Count = Annotated[int, BeforeValidator(lambda value: _integer(value, 1)), _integers(1)]
Chains = Annotated[int, BeforeValidator(lambda value: _integer(value, 1, limits.CHAINS)), _integers(1)]
Seed = Annotated[int, BeforeValidator(lambda value: _integer(value, 0, 2**128 - 1)), _integers(0)]
Warmup = Annotated[int | Literal["auto"], BeforeValidator(_burn_in), _integers(0, {"const": "auto"})]
Positive = Annotated[float, BeforeValidator(lambda value: _above(value, 0)), _numbers(0)]
AboveOne = Annotated[float, BeforeValidator(lambda value: _above(value, 1)), _numbers(1)]
Names = Annotated[list[str], BeforeValidator(_names), _any_of(_TEXT, _TEXTS)]
Proposal = Annotated[str | dict[str, Any], BeforeValidator(_proposal)]
Expression = Annotated[str, BeforeValidator(_expression), _any_of(_TEXT, {"type": "number"})]
Temperatures = Annotated[
    int | list[float],
    BeforeValidator(_temperatures),
    _integers(1, {"type": "array", "items": {"anyOf": [{"type": "number", "minimum": 1}, _NUMBER_AS_TEXT]}}),
]
DataSources = Annotated[
    Any,
    PlainValidator(_data),
    _any_of({"type": ["string", "object", "null"]}, {"type": "array", "items": {"type": ["string", "object"]}}),
]
Starts = Annotated[
    Any,
    PlainValidator(_starts),
    _any_of({"type": ["string", "object", "null"]}, {"type": "array", "items": {"type": ["string", "object"]}}),
]
Order = Literal["systematic", "random", "shuffled"]
Function = Annotated[str, BeforeValidator(_function)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class Until(_Section):
    """Goals that keep a run going past `draws`."""

    ess: Positive | None = Field(None, description="Go on until every variable has this effective sample size.")
    rhat: AboveOne | None = Field(None, description="Go on until every variable's R-hat is at most this.")
    seconds: Positive | None = Field(None, description="Stop after this many seconds, goals met or not.")

    @model_validator(mode="after")
    def _has_a_goal(self) -> Self:
        if self.ess is None and self.rhat is None and self.seconds is None:
            raise ValueError("needs at least one of ess, rhat and seconds")
        return self


class BlockSpec(_Section):
    """Parameters that move together, and the kernel that moves them."""

    update: Names = Field(description="Names, elements or slices, or 'z[t] for t in range(...)' for one at a time.")
    proposal: Proposal = Field("auto", description="A kernel's name, or a mapping with 'kind' and its options.")
    each: bool = Field(False, strict=True, description="Move one element at a time, each tuned by itself.")
    order: Order = Field(
        "systematic", description="Under 'each' or 'for': all in turn, all in a new order, or one at random a visit."
    )
    repeat: Count = Field(1, description="How many times the block is updated on each visit.")
    weight: Positive | None = Field(None, description="How often the block is chosen, under 'scan: random'.")


class Spec(_Section):
    """A target distribution, and how to sample it."""

    model_config = ConfigDict(title="mhcli spec")

    target: list[str] | str = Field(description="The model's statements: a list, or text with a statement a line.")
    data: DataSources = Field(None, description="A path relative to the spec, inline values, or a list of these.")
    read: Read = Field(Read(), description="How the data is to be understood.")
    proposal: Proposal = Field("auto", description="The kernel for all parameters that no block updates.")
    blocks: list[BlockSpec] = Field([], description="Groups of parameters, each with its own kernel.")
    scan: Order = Field(
        "systematic", description="Visit all blocks in order, one at random by weight, or all in a new order."
    )
    chains: Chains = Field(8, description="How many chains to run.")
    draws: Count = Field(2000, description="Draws kept per chain.")
    burn_in: Warmup = Field("auto", description="Iterations dropped first; 'auto' lasts until the tuning has settled.")
    save_burn_in: bool = Field(False, strict=True, description="Store the start and the burn-in too, for plots.")
    thin: Count = Field(1, description="Keep every n-th iteration.")
    seed: Seed | None = Field(None, description="Makes the run repeatable. Left out, one is drawn and recorded.")
    init: Starts = Field(
        {}, description="Starts by name: values, expressions or distributions; or a file. A list has one a chain."
    )
    keep: Names | None = Field(None, description="The variables to store. By default, all but names starting with _.")
    until: Until | None = Field(None, description="Go on past 'draws' until these goals are met or the time is spent.")
    log_tilt: Expression | None = Field(None, description="log H: sample H times the target, and weight back by 1/H.")
    temperatures: Temperatures | None = Field(None, description="Parallel tempering: a count, or a list of T >= 1.")
    functions: dict[str, Function] = Field(
        {}, description="Python functions for expressions, as name: file.py:function. They need --allow-code."
    )
    output: str = Field("draws.npz", min_length=1, description="Where the draws go: a .npz or .csv file.")
