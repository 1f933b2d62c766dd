"""The `read` section of a spec: settings for data that does not speak for itself."""

import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainValidator, WithJsonSchema

from mhcli.tables import cells, dates
from mhcli.tables.settings import Settings

Mark = str | int | float

_LABEL = {"type": ["string", "number"]}
_LABELS = {"anyOf": [_LABEL, {"type": "array", "items": _LABEL}]}


def folded_name(name: str) -> str:
    """Names in a spec may differ from the data's in letter case, spaces, dots and underscores."""
    return re.sub(r"[\s_.]+", "", name.casefold())


def _labels(value: Any) -> list[Mark]:
    listed = value if isinstance(value, list) else [value]
    if not all(type(each) in (str, int, float) for each in listed):
        raise ValueError("must be a list of words or numbers, with quotes around true, false and null")
    return listed


def _marks(value: Any) -> list[Mark] | dict[str, list[Mark]]:
    return {str(name): _labels(own) for name, own in value.items()} if isinstance(value, dict) else _labels(value)


def _sheet(value: Any) -> str:
    if type(value) not in (str, int):
        raise ValueError("must be the name of a sheet")
    return str(value)


def _encoding(name: str) -> str:
    try:
        "".encode(name) + b"0000".decode(name, "ignore").encode(name)
    except (LookupError, ValueError):
        raise ValueError("must be the name of an encoding, such as cp1251, latin-1, shift_jis or gbk") from None
    return name


def _date_format(format: str) -> str:
    dates.pattern_of(format)
    return format


def _levels(value: Any) -> list[Mark]:
    is_list = isinstance(value, list) and len(value) > 1
    if not is_list or not all(type(each) in (str, int, float) and each == each and each != "" for each in value):
        raise ValueError("must be a list of at least two labels, with quotes around true, false and null")
    if len({f"{each:.17g}" if not isinstance(each, str) else each for each in value}) < len(value):
        raise ValueError("must not list a level twice")
    return list(value)


Levels = Annotated[
    list[Mark],
    PlainValidator(_levels),
    WithJsonSchema({"type": "array", "items": {"type": ["string", "number"]}, "minItems": 2}),
]
MissingMarks = Annotated[
    list[Mark] | dict[str, list[Mark]],
    PlainValidator(_marks),
    WithJsonSchema({"anyOf": [_LABELS, {"type": "object", "additionalProperties": _LABELS}]}),
]
Columns = Annotated[list[str], PlainValidator(lambda value: list(map(str, _labels(value)))), WithJsonSchema(_LABELS)]
Sheet = Annotated[str, PlainValidator(_sheet), WithJsonSchema(_LABEL)]


class Read(BaseModel):
    """Settings for data that does not speak for itself."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    missing: MissingMarks = Field(default=[], description="Further marks of a missing value, for all or by column.")
    text: Columns = Field(default=[], description="Columns that are labels, spelling and all.")
    levels: dict[str, Levels] = Field(default={}, description="For a column of labels: its levels, in order.")
    dates: dict[str, Annotated[str, AfterValidator(_date_format)]] = Field(
        default={}, description="For a column of dates: its format, such as DD/MM/YYYY."
    )
    decimal: Literal[".", ","] | None = Field(default=None, description="The decimal mark. The other marks thousands.")
    encoding: Annotated[str, AfterValidator(_encoding)] | None = Field(
        default=None, description="The encoding of files that are not Unicode, such as cp1251."
    )
    sheet: Sheet | None = Field(default=None, description="The name of the workbook's sheet that holds the data.")
    drop_missing: bool = Field(
        default=False, strict=True, description="Drop the rows with a gap in a column that the model uses."
    )

    @property
    def settings(self) -> Settings:
        return Settings(self.decimal, self.encoding, self.sheet, self.missing_words)

    def missing_words(self, column: str | None) -> frozenset[str]:
        """The marks for a column or, given None, for any."""
        if not isinstance(self.missing, dict):
            return frozenset(map(str, self.missing))
        own = (name for name in self.missing if column is None or folded_name(name) == folded_name(column))
        return frozenset(str(mark) for name in own for mark in self.missing[name])

    def missing_numbers(self, column: str) -> list[float]:
        return [float(word) for word in self.missing_words(column) if cells.is_plain_number(word)]
