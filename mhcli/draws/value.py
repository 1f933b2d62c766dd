"""The `Draws` value, which every reader returns and every analysis takes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from mhcli.arrays import Array
from mhcli.errors import InputError

Labels: TypeAlias = dict[str, list[list[str] | None]]


@dataclass
class Draws:
    """The kept draws of a run.

    An array may be a view of a `numpy.memmap`, or any object with `shape`, `dtype` and slicing on its first two axes.
    """

    variables: Mapping[str, Array]
    """Each of shape (chains, draws, ...)."""
    stats: Mapping[str, Array] = field(default_factory=dict)
    """Each of shape (chains, draws): `logp`, `log_weight`, `divergent`, `proposal_log_weight`."""
    labels: Labels = field(default_factory=dict)
    """For a variable, the labels along each axis of one draw; None counts from 0."""
    blocks: list[dict[str, Any]] = field(default_factory=list)
    meta: dict[str, Any] = field(default_factory=dict)
    extras: Mapping[str, Array] = field(default_factory=dict)
    """The other arrays of an .npz file, such as `_data/y`, under their whole keys."""
    notes: list[str] = field(default_factory=list)
    """What the user should know about how the files were read."""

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

    def sliced(self, draws: slice, chains: slice = slice(None)) -> "Draws":
        """Some of the draws of some of the chains. The sampler's state belongs to the whole run, and is left behind."""
        return replace(
            self,
            variables={name: array[chains, draws] for name, array in self.variables.items()},
            stats={name: array[chains, draws] for name, array in self.stats.items()},
            extras=self.extras_without_state(),
        )

    def after(self, burn_in: int) -> "Draws":
        """Without the first `burn_in` draws of each chain."""
        if burn_in == 0:
            return self
        if not 0 < burn_in < self.draws:
            raise InputError(f"a burn-in of {burn_in:,} leaves nothing: each chain has {self.draws:,} draws")
        return self.sliced(slice(burn_in, None))

    def extras_without_state(self) -> dict[str, Array]:
        return {key: self.extras[key] for key in self.extras if not key.startswith("_state/")}
