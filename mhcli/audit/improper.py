"""Improper posteriors. Overflow and rounding wall such a posterior in, so that its chains may well agree.

The density is followed from the chains' last states along each of some flows, as far as doubles can compute it. If the
mass has not begun to fall off by then, from any of the states, the integral over the tube that they sweep is infinite.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mhcli.arrays import Array
from mhcli.audit.flows import Flow, along_axis, dilations, ridges
from mhcli.audit.probe import is_real, jittered_sum, last_states, priors_below, redrawn, sums_of, target_terms
from mhcli.audit.run import FinishedRun, Remark
from mhcli.blocks.support import declared_bounds
from mhcli.diagnostics.findings import listing
from mhcli.graph.stages import Stage, Term, calls_python
from mhcli.model.model import Model
from mhcli.model.variables import Factor

# A flow is followed to its end only if the mass fails to fall between these multiples of its reach.
_GLANCES = np.array([3, 10, 100, 1e4, 1e12, 1e60])
_LADDER, _REFINEMENTS, _RUNGS = 1.2345 * 2.0 ** np.arange(-200, 1000, 10), 4, 12
# In nats: the most rounding error in a density that is believed, a fall in the mass that is beyond doubt, and a
# fall just before the end that underflow cannot explain.
_NOISE, _FALL, _WALL = 1e-3, 0.05, 30.0
# Mass that lies further below the chains' than this is out of their reach, however much of it doubles can hold.
_OUT_OF_REACH = 745.0
_RUNAWAY = 1e100
_STARTS, _MOST_REMARKS = 3, 4
# The rows of the density that may be evaluated for the axes, and again for the ridges; and the least and most axes.
_WORK, _FEWEST_AXES, _MOST_AXES = 4_000_000, 4, 200
_REMEDY = "Use a proper prior, such as a wide normal, or a half-normal or gamma for a scale."


def findings(run: FinishedRun) -> Iterator[Remark]:
    model = run.sampler.model
    unnormalised = [each for each in model.factors if _is_flat(each) or _is_written(each)]
    if not unnormalised:
        return
    search = _Search(model, last_states(run), unnormalised)
    blamed = np.zeros(len(model.parameters), bool)
    for count, (moved, message, fails) in enumerate(search.faults(blamed), 1):
        blamed[moved] = True
        names = [model.element_at(slot) for slot in model.parameters[moved[:5]]] + [""] * (len(moved) - 5)
        yield Remark("improper", names[0] if len(names) == 1 else None, message.format(listing(names)), fails)
        if count == _MOST_REMARKS:
            return


def _is_flat(factor: Factor) -> bool:
    return (
        factor.distribution is not None
        and not factor.is_normalised
        and factor.slots is not None
        and not factor.structure
    )


def _is_written(factor: Factor) -> bool:
    return (factor.distribution is None or factor.distribution.is_written) and factor.role == "likelihood"


@dataclass
class _Tube:
    """A flow, with the other parameters held, or with those below it in a hierarchy drawn anew from their priors.

    Drawing them integrates them out, so their priors are not among the `terms`.
    """

    flow: Flow
    terms: list[Term]
    redraws: list[Stage] = field(default_factory=list)


class _Profile(NamedTuple):
    """At each distance: the log density, the part of it that no proper prior gives, and their rounding error."""

    logp: Array
    unnormalised: Array
    rounding: Array
    # That, or how much it varies with the parameters that are drawn anew.
    noise: Array
    is_extreme: Array


class _Search:
    def __init__(self, model: Model, states: Array, unnormalised: list[Factor]) -> None:
        self.model, self.states, self.generator = model, states, np.random.default_rng(0)
        self.lower, self.upper = declared_bounds(model, model.parameters)
        self.real, self.is_written = is_real(model), np.zeros(len(states), bool)
        self.is_flat = np.array([_is_flat(each) for each in model.priors])[model.declared_by[model.parameters, 0]]
        self.is_flat &= np.isinf(self.upper - self.lower)
        for factor in filter(_is_written, unnormalised):
            self.is_written |= model.graph.sources(factor.log_density)[model.parameters] & self.real
        self.rows = model.graph.size + sum(stage.rows + len(stage.reads[0][1]) for stage in model.steps if stage.reads)
        written = [(term, self._factor_of(term)) for term in target_terms(model) if term.role == "constraint"]
        self.requirements = [term for term, factor in written if factor and factor.distribution is None]
        self._sources: dict[Factor, Array] = {}

    def faults(self, blamed: Array) -> Iterator[tuple[Array, str, bool]]:
        """Parameters, a message with a place for their names, and whether it fails. It passes over the `blamed`."""
        # A user's function is never handed values that no chain has proposed: it might not return.
        for flow in () if calls_python(self.model.steps) else self._flows():
            if not blamed[flow.moved].any() and (depth := self._endless_mass(flow)) is not None:
                cause = f"The posterior is improper: its mass in {{}} does not fall off {flow.words}"
                if depth < _OUT_OF_REACH:
                    yield flow.moved, f"{cause}, so these numbers mean nothing. {_REMEDY}", True
                else:
                    yield flow.moved, f"{cause}. The draws describe only a peak far above that. {_REMEDY}", False
        has_run_off = (self.is_flat | self.is_written) & ~blamed & (abs(self.states).max(axis=1) > _RUNAWAY)
        if (moved := np.flatnonzero(has_run_off & self._is_spread_over_decades())).size:
            cause = f"The posterior is improper, or next to it: chains have taken {{}} past {_RUNAWAY:g}."
            yield moved, f"{cause} {_REMEDY}", True

    def _is_spread_over_decades(self) -> Array:
        sizes = np.log10(abs(self.states) + 1)
        return np.asarray((np.ptp(sizes, axis=1) > 20) | (sizes.min(axis=1) > 250))

    def _flows(self) -> Iterator[Flow]:
        model, flat, sizes = self.model, np.flatnonzero(self.is_flat), abs(self.states).max(axis=1)
        suspects = np.flatnonzero(self.is_flat | self.is_written)
        owners = model.declared_by[model.parameters[suspects], 0]
        # Where there are too many to try, the elements of small variables come first, and then the largest values.
        suspects = suspects[np.lexsort((-sizes[suspects], np.bincount(owners)[owners] > _FEWEST_AXES))]
        most = min(max(_WORK // (2 * len(_GLANCES) * self.rows), _FEWEST_AXES), _MOST_AXES)
        for axis in suspects[:most]:
            yield from along_axis(axis, self.lower[axis], self.upper[axis])
        for chosen in (np.flatnonzero(self.real), suspects):
            if 1 < len(chosen) <= min(_WORK // self.rows, _MOST_AXES):
                yield from ridges(model, np.sort(chosen), self.states)
                break
        if len(flat) > 1:
            origins = np.where(np.isfinite(self.lower), self.lower, np.where(np.isfinite(self.upper), self.upper, 0))
            yield from dilations(model, flat, origins, self.states)

    def _endless_mass(self, flow: Flow) -> float | None:
        """How far below the chains' own density the mass at the flow's end lies, if it does not fall off there."""
        starts = self.states.T[:_STARTS]
        with self.model.graph.temporarily():
            for tube in self._tubes(flow):
                if not flow.is_ridge and self._plainly_falls(tube, starts[0]):
                    continue
                depths: list[float] = []
                while len(depths) < len(starts) and (depth := self._follow(tube, starts[len(depths)])) is not None:
                    depths.append(depth)
                if len(depths) == len(starts):
                    return min(depths)
        return None

    def _tubes(self, flow: Flow) -> Iterator[_Tube]:
        model, terms = self.model, target_terms(self.model)
        yield _Tube(flow, terms)
        below, redraws = priors_below(model, model.parameters[flow.moved], self._reads)
        if below:
            yield _Tube(flow, [term for term in terms if self._factor_of(term) not in below], redraws)

    def _reads(self, factor: Factor) -> Array:
        if factor not in self._sources:
            self._sources[factor] = self.model.graph.sources(factor.log_density)
        return self._sources[factor]

    def _factor_of(self, term: Term) -> Factor | None:
        return None if term.factor is None else self.model.factors[term.factor]

    def _redrawn(self, tube: _Tube, points: Array) -> Array:
        return redrawn(self.model, points, tube.redraws, self.generator)

    def _plainly_falls(self, tube: _Tube, start: Array) -> bool:
        distances = tube.flow.reach(self.states) * _GLANCES
        points = self._redrawn(tube, tube.flow.points(start, distances))
        logp, required = sums_of(self.model, points, tube.terms, self.requirements)
        masses = (logp + tube.flow.power * np.log(distances))[np.isfinite(logp)]
        is_barred = (required[1:4] < 0).all() and np.isfinite(points[:, :4]).all()
        return bool(is_barred or (len(masses) > 1 and (np.diff(masses) < -_FALL).all()))

    def _profile(self, tube: _Tube, start: Array, distances: Array) -> _Profile:
        points = tube.flow.points(start, distances)
        free = [term for term in tube.terms if (own := self._factor_of(term)) is None or own.role != "prior"]
        first, second = self._redrawn(tube, points), self._redrawn(tube, points)
        logp, unnormalised = sums_of(self.model, first, tube.terms, free)
        again = jittered_sum(self.model, np.hstack([first, first, second]), tube.terms, self.generator)
        errors = abs(again.logp.reshape(3, -1) - logp)
        return _Profile(logp, unnormalised, errors[:2].max(axis=0), errors.max(axis=0), again.is_extreme[: len(logp)])

    def _follow(self, tube: _Tube, start: Array) -> float | None:
        flow, level = tube.flow, sums_of(self.model, start[:, None], tube.terms)[0, 0]
        distances, reach = _LADDER, flow.reach(self.states)
        if flow.origin is None and not self._profile(tube, start, np.zeros(1)).noise[0] < _NOISE:
            # The chain has run off to where its density is rounding error, so the way out begins further back.
            start = start.copy()
            start[flow.moved] = np.clip(0, self.lower + 1, self.upper - 1)[flow.moved]
            level, reach = -math.inf, 1.0
        for refinement in range(_REFINEMENTS + 1):
            profile = self._profile(tube, start, distances)
            is_sound = profile.noise < np.fmax(_NOISE, 1e-9 * np.nan_to_num(abs(profile.logp - level), posinf=0))
            # The first of a finer ladder was sound on the last, and its last was not.
            if refinement:
                is_sound[0], is_sound[-1] = True, False
            if not is_sound.any():
                return None
            last = int(np.flatnonzero(is_sound)[-1])
            end, last_logp = distances[last], profile.logp[last]
            if last + 1 == len(distances):
                break
            is_lost = np.isfinite(profile.logp[last + 1]) and not profile.rounding[last:].max() < _NOISE / 100
            if refinement == _REFINEMENTS and not (is_lost or profile.is_extreme[last]):
                return None  # The support ends here, or the draws begin to matter: the doubles go on.
            distances = np.geomspace(end, distances[last + 1], _RUNGS)
        # The very end is blurred by numbers that have lost digits to underflow.
        ends = end * np.array([1 / 16, 1 / 8, 1 / 4] if flow.is_inward or end > 1e6 * reach else [0.225, 0.45, 0.9])
        profile = self._profile(tube, start, ends)
        slack = 1e-7 + 10 * profile.noise.max()
        before, rise = np.diff(profile.logp)
        # A density that has begun to fall ever faster is a wide proper one.
        steepens = rise < min(before, 0) - slack or last_logp < profile.logp[-1] - _WALL
        # So is a proper prior times a factor that does not grow.
        is_proper = not self.is_flat[flow.moved].any() and not np.diff(profile.unnormalised)[1] > slack
        if not (slack < _FALL and rise + flow.power * math.log(2) > -slack) or steepens or is_proper:
            return None
        return float(np.nan_to_num(level - profile.logp[-1] - flow.power * np.log(ends[-1] / reach)))
