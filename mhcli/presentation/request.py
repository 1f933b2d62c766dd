"""What a plot is asked to show. An option that its kind has no use for is refused."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from mhcli import guard
from mhcli.errors import InputError, Place, suggest

OF_MODEL = ("ppc", "fit")
OF_CHAINS = ("trace", "rank", "acf", "running-mean", "evolution")
KINDS = ("density", "forest", "pairs", "series", "image", *OF_MODEL, *OF_CHAINS, "energy")
_FOR = {
    "var": tuple(kind for kind in KINDS if kind != "energy"),
    "prob": ("density", "forest", "series", *OF_MODEL),
    "exact": ("density", "evolution", "running-mean"),
    "prior": ("density",),
    "bandwidth": ("density", "evolution"),
    "log_x": ("running-mean",),
    "at": ("evolution",),
    "mark": ("density",),
    "sort": ("forest", "series"),
    "x": ("fit",),
    "by": ("fit",),
    "seed": OF_MODEL,
}
_MOST_ITERATIONS = 24


@dataclass(frozen=True)
class Request:
    kind: str
    var: Sequence[str] = ()
    burn_in: int = 0
    chain: Sequence[int] = ()
    first: int | None = None
    prob: float | None = None
    exact: bool = False
    prior: bool = False
    bandwidth: float | None = None
    log_x: bool = False
    at: Sequence[int] = ()
    mark: Sequence[float] = ()
    sort: bool = False
    x: str | None = None
    by: str | None = None
    seed: int | None = None
    spec: str | None = None
    allow_code: bool = False

    @staticmethod
    def of(kind: str, options: Mapping[str, Any]) -> "Request":
        """From Python's keywords, where one value may stand for a list of one."""
        defaults, given = {field.name: field.default for field in fields(Request)[1:]}, dict[str, Any]()
        for name, value in options.items():
            if name not in defaults:
                raise InputError(f"plot has no option '{name}'", hint=suggest(name, defaults))
            is_many = isinstance(value, Iterable) and not isinstance(value, str)
            if value is not None:
                given[name] = value if defaults[name] != () else tuple(value) if is_many else (value,)
        return Request(kind, **given)

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            hint = suggest(self.kind, KINDS) or f"There are: {', '.join(KINDS)}."
            raise InputError(f"there is no plot called '{self.kind}'", hint=hint)
        for field in fields(self):
            if self.kind not in (kinds := _FOR.get(field.name, KINDS)) and getattr(self, field.name) != field.default:
                raise InputError(
                    f"--{field.name.replace('_', '-')} is not for {self.kind}, only for {', '.join(kinds)}"
                )
        is_for_model = self.spec is not None or (self.allow_code and self.kind not in OF_MODEL)
        if is_for_model and not (self.exact or self.prior):
            flag = "--allow-code" if self.spec is None else "--spec"
            raise InputError(f"{flag} has no effect without --exact or --prior")
        if self.by is not None and self.x is None:
            raise InputError("--by needs --x")
        if self.bandwidth is not None and not 0 < self.bandwidth < 1e290:
            raise InputError(f"--bandwidth must be a positive number, not {self.bandwidth:g}")
        if not all(abs(each) < 1e290 for each in self.mark):
            raise InputError("--mark must be a finite number")
        if len(self.at) > _MOST_ITERATIONS:
            raise InputError(f"--at takes at most {_MOST_ITERATIONS} iterations")
        if min([*self.chain, *self.at, self.seed or 0]) < 0 or (self.first is not None and self.first < 1):
            raise InputError("--chain, --at and --seed count from 0, and --first from 1")


def plot_format(output: str) -> str:
    """Of the file that a plot is about to be written to."""
    if (format := os.path.splitext(output)[1][1:].lower()) not in ("png", "svg", "pdf"):
        raise InputError("a plot is written to .png, .svg or .pdf", Place(output))
    guard.writing(output, "a plot")
    return format
