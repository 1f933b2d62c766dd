"""What a user may say about a file that does not speak for itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

DecimalMark: TypeAlias = Literal[".", ","]


def _no_marks(column: str | None) -> frozenset[str]:
    return frozenset()


@dataclass(frozen=True)
class Settings:
    decimal: DecimalMark | None = None
    encoding: str | None = None
    sheet: str | None = None
    # The further words for a missing value in a column or, given None, in any.
    missing: Callable[[str | None], frozenset[str]] = _no_marks


UNSAID = Settings()
