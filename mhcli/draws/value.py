"""The `Draws` value, which every reader returns and every analysis takes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from mhcli.arrays import Array
from mhcli.draws.conversion import data_frame, inference_data
from mhcli.draws.indices import element_names
from mhcli.draws.pieces import load
from mhcli.errors import InputError, suggest
from mhcli.layout import inline_html, table_html
from mhcli.text import counted, first_few, printable, shortened

Labels: TypeAlias = dict[str, list[list[str] | None]]
# How the keys of an .npz file begin.
STATS, BURN_IN = "_stats/", "_burn_in/"
_MOST_LISTED = 20


@dataclass(repr=False)
class Draws:
    """The kept draws of a run.

    An array may be a view of a `numpy.memmap`, or any object with `shape`, `dtype` and slicing on its first two axes.
    """

    variables: Mapping[str, Array]
    """Each of shape (chains, draws, ...)."""
    stats: Mapping[str, Array] = field(default_factory=dict)
    """Each of shape (chains, draws): `logp`, `log_weight`, `divergent`, `energy`, `proposal_log_weight`."""
    labels: Labels = field(default_factory=dict)
    """For a variable, the labels along each axis of one draw; None counts from 0."""
    blocks: list[dict[str, Any]] = field(default_factory=list)
    meta: dict[str, Any] = field(default_factory=dict)
    extras: Mapping[str, Array] = field(default_factory=dict)
    """The other arrays of an .npz file, such as `_data/y`, under their whole keys."""
    notes: list[str] = field(default_factory=list)
    """What the user should know about how the files were read."""

    def __getitem__(self, name: str) -> Array:
        """A variable, or one element as the summary names it, with the chains and the draws as its first axes."""
        if name in self.variables:
            return self.variables[name]
        if not isinstance(name, str):
            raise KeyError(f"{name!r} is no name; index the variable instead, as in draws['b'][chain, draw]")
        variable, known = name.partition("[")[0], list(self.variables)
        if variable in self.variables:
            array = self.variables[variable]
            known = element_names(variable, array.shape[2:], self.labels.get(variable))
            if found := [known.index(each) for each in (name, name.replace(", ", ",")) if each in known]:
                index: tuple[Any, ...] = np.unravel_index(found[0], array.shape[2:])
                return load(array[:, :, *index])
        hint = suggest(name, known[:5000]) or f"There are: {first_few(known)}"
        raise KeyError(f"no variable is called '{name}'. {hint}")

    def __iter__(self) -> Iterator[str]:
        return iter(self.variables)

    def __repr__(self) -> str:
        names = [name + f"[{shape}]" * bool(shape) for name, shape in self._shapes()]
        return f"<Draws, {self._extent}: {printable(first_few(names, _MOST_LISTED))}>"

    def _repr_html_(self) -> str:
        rows = []
        for (name, shape), key in zip(self._shapes()[:_MOST_LISTED], self.variables, strict=False):
            labels = "; ".join(first_few(axis, 4) for axis in self.labels.get(key, ()) if axis)
            rows.append([name, shape, shortened(labels, 80)])
        left = len(self.variables) - len(rows)
        table = table_html(["variable", "shape", "labels"], [*rows, *[[f"and {left:,} more", "", ""]] * bool(left)])
        return f"<div>\n<p>Draws: {inline_html(self._extent)}. mhcli.diagnose summarises them.</p>\n{table}</div>\n"

    def _shapes(self) -> list[tuple[str, str]]:
        return [(shortened(name, 40), "x".join(map(str, each.shape[2:]))) for name, each in self.variables.items()]

    @property
    def _extent(self) -> str:
        noun = "weighted draw" if "log_weight" in self.stats else "draw"
        return f"{counted(self.chains, 'chain')} of {counted(self.draws, noun)}"

    def to_pandas(self) -> Any:
        """A row for each chain and draw, and a column for each element, for `_logp` and for any `_log_weight`."""
        return data_frame(self.variables, self.stats, self.labels, self._leading_shape)

    def to_arviz(self) -> Any:
        """With the groups `posterior` and `sample_stats`, and the labels as coordinates."""
        return inference_data(self.variables, self.stats, self.labels)

    @property
    def chains(self) -> int:
        return self._leading_shape[0]

    @property
    def draws(self) -> int:
        return self._leading_shape[1]

    @property
    def _leading_shape(self) -> tuple[int, int]:
        for arrays in (self.variables, self.stats):
            for array in arrays.values():
                return array.shape[0], array.shape[1]
        return 0, 0

    @property
    def burn_in(self) -> "Draws | None":
        """The start and each iteration of the burn-in, if `save_burn_in` has stored them for every variable."""
        stored = {key.removeprefix(BURN_IN): self.extras[key] for key in self.extras if key.startswith(BURN_IN)}
        stats = {name.removeprefix(STATS): array for name, array in stored.items() if name.startswith(STATS)}
        shapes = {name: array.shape[2:] for name, array in self.variables.items()} | {
            STATS + name: () for name in stats
        }
        if not self.variables or not stored.keys() >= shapes.keys():
            return None
        leading = (self.chains, *stored[next(iter(shapes))].shape[1:2])
        for name, array in stored.items():
            if array.dtype.kind not in "if" or array.shape != (*leading, *shapes.get(name, array.shape[2:])):
                return None
        variables = {name: stored[name] for name in self.variables}
        return Draws(variables, stats, self.labels) if len(leading) == 2 and leading[1] else None

    def add_finding(self, code: str, message: str, fails: bool = True) -> None:
        """Record a fault of the whole run for the verdict. It travels with the draws, unlike a note."""
        finding = {"code": code, "variable": None, "message": message, "fails": fails}
        self.meta["findings"] = [*self.meta.get("findings", ()), finding]

    def sliced(self, draws: slice, chains: slice | list[int] = slice(None)) -> "Draws":
        """Some of the draws of some of the chains. The sampler's state belongs to the whole run, and is left behind.

        So is a stored burn-in, unless the draws still follow straight on from it.
        """
        before = self.burn_in if not draws.start and (draws.step or 1) == 1 else None
        return replace(
            self,
            variables={name: array[chains, draws] for name, array in self.variables.items()},
            stats={name: array[chains, draws] for name, array in self.stats.items()},
            extras=self.lasting_extras(before and before.sliced(slice(None), chains)),
        )

    def after(self, burn_in: int) -> "Draws":
        """Without the first `burn_in` draws of each chain."""
        if burn_in == 0:
            return self
        if not 0 < burn_in < self.draws:
            raise InputError(f"a burn-in of {burn_in:,} leaves nothing: each chain has {self.draws:,} draws")
        return self.sliced(slice(burn_in, None))

    def lasting_extras(self, burn_in: "Draws | None" = None) -> dict[str, Array]:
        """For draws made from these: without the sampler's state, and with this burn-in in place of their own."""
        extras = {key: self.extras[key] for key in self.extras if not key.startswith(("_state/", BURN_IN))}
        return extras | {BURN_IN + key: array for key, array in (keyed_arrays(burn_in) if burn_in else {}).items()}


def keyed_arrays(draws: Draws) -> dict[str, Array]:
    """The variables and then the stats, under the keys that they have in a file."""
    return {**draws.variables, **{STATS + name: array for name, array in draws.stats.items()}}
