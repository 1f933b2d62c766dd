"""The user's own density g for an estimate of the evidence, written as under `from`."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from mhcli.arrays import Array
from mhcli.auto.blocks import joint_block
from mhcli.blocks.context import Context
from mhcli.density.log_density import LogDensity
from mhcli.density.stored_draws import points_at_once
from mhcli.errors import InputError, Place
from mhcli.graph.nodes import Node, slots
from mhcli.kernels.shared.sources import Written
from mhcli.prediction.simulation import Simulation

Source = str | Mapping[str, str]


class WrittenDensity:
    """Of all the parameters, as declared. An array of points is the parameters by their number."""

    def __init__(self, target: LogDensity, source: Source) -> None:
        self.target, self.model = target, target.model
        self._priors = [factor.log_density for factor in self.model.priors]
        try:
            self._simulation, self._logs = self._prior() if source == "prior" else self._written(source)
        except InputError as error:
            raise InputError(error.message, Place("--from"), error.hint) from None

    def _prior(self) -> tuple[Simulation, list[Node]]:
        model = self.model
        if improper := [factor for factor in model.priors if not factor.can_draw]:
            raise InputError(f"nothing can be drawn from {improper[0].title}", hint="It needs a proper prior.")
        return Simulation(model, model.parameters, [slots(model.parameters)]), self._priors

    def _written(self, source: Source) -> tuple[Simulation, list[Node]]:
        model = self.model
        written = Written(joint_block(Context(model), model, model.parameters), source)
        if not written.independent:
            raise InputError("the density's arguments must not depend on the parameters")
        logs = [part.distribution.logpdf(slots(part.table)).flat() for part in written.parts]
        return Simulation(model, model.parameters[:0], [slots(written.draw.table[0, :-1])]), logs

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        sizes = np.diff([*range(0, count, points_at_once(self.model)), count])
        return np.hstack([self._simulation.run(np.zeros((0, size)), generator)[0] for size in sizes.tolist()])

    def log_ratios(self, points: Array) -> Array:
        """log f / g: -inf wherever the target is 0, and else inf where g is."""
        found = np.full(points.shape[1], -math.inf)
        with np.errstate(all="ignore"):
            if (inside := np.isfinite(self._sum(self._priors, points))).any():
                target = self.target.logp(self.target.locate(points := points[:, inside]), 0.0)
                found[inside] = np.where(np.isfinite(target), target - self._sum(self._logs, points), -math.inf)
        return found

    def _sum(self, logs: Sequence[Node], points: Array) -> Array:
        return np.asarray(sum(self.model.evaluate(each, points).sum(axis=0) for each in logs))
