"""The schemes that `auto` can try, in order of promise. Each is a list of blocks that a user could have written."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mhcli.adaptation.sparse_laplace import MOST_PRODUCTS, hessian_pattern
from mhcli.auto.blocks import joined, written
from mhcli.auto.hierarchies import Hierarchy
from mhcli.auto.structure import FEW, Structure
from mhcli.auto.sweeps import SLICED
from mhcli.blocks.newton import LARGEST_BLOCK
from mhcli.kernels.shared.hamiltonian import PATIENCE
from mhcli.model.selection import describe
from mhcli.sampling.scheme import Scheme
from mhcli.sampling.state import Standing

# Sizes of a block: up to which a fitted proposal is tried first, or at all; and a walk without a gradient.
_NEAR_NORMAL, _MAYBE_NORMAL, _WALKABLE = 20, 40, 100
# The burn-in that a fit needs.
_FITTING_BURN_IN = 10_000
# In multiply-adds: an iteration that is cheap enough to make a whole path in, and a density to fit on.
_CHEAP_ITERATION, _CHEAP_DENSITY = 4e5, 2e4
# A gradient, in densities.
_GRADIENT = 2.2
_TEMPERATURES = 8
_AT_MEAN = {"kind": "independence", "from": "laplace_mean", "antithetic": True}
# With this many rows for each parameter, a regression's posterior is nearly normal.
_ROWS_EACH = 30
_FITTED = {"kind": "independence", "antithetic": True}
_ONE_STEP = {"kind": "mala", "target_acceptance": 0.75}
Step = dict[str, Any]


@dataclass(frozen=True)
class Recipe:
    name: str
    applies: Callable[[Structure], Any]
    blocks: Callable[[Structure], Scheme]
    # How many densities an effective draw should cost, where the recipe suits.
    cost: Callable[[Structure], float]
    # A remedy is tried only after a trial that shows its trouble.
    remedies: Callable[[Standing], bool] | None = None
    # Whether it rests on a fit to the burn-in.
    is_fitted: bool = False
    # Whether it moves in turn what may prove to be strongly correlated.
    is_piecemeal: bool = False
    # Whether it first looks for better starts.
    restarts: bool = False
    temperatures: int | None = None

    @property
    def is_bet(self) -> bool:
        """On a property of the posterior that only a trial can show."""
        return self.is_fitted or self.is_piecemeal

    def suits(self, s: Structure) -> bool:
        may_fit = s.spec.burn_in == "auto" or s.spec.burn_in >= _FITTING_BURN_IN
        return (may_fit or not self.is_fitted) and bool(self.applies(s))


def _sweep(s: Structure) -> Scheme:
    return s.discrete_blocks + s.sweeps.continuous(s.variables) + s.skews


def _joint(proposal: str | Step, s: Structure) -> Scheme:
    return [*s.discrete_blocks, s.block(proposal)]


def _hmc(s: Structure, metric: str = "low_rank") -> Step:
    """A costly path is spread over several draws, which then hold enough information and no more."""
    segment = max(2, int(_CHEAP_ITERATION / (_GRADIENT * s.cost)))
    return {"kind": "hmc", "segment": segment, "retries": 2} | ({"metric": metric} if s.size > SLICED else {})


def _coordinates(hierarchies: Iterable[Hierarchy]) -> dict[str, str]:
    return {each.members: each.standardised for each in hierarchies if each.standardised}


def _centred_steps(s: Structure) -> Scheme:
    """On all that the hierarchies depend on, which interweaves the two forms (Yu and Meng, 2011)."""
    parents = joined(each.parents for each in s.hierarchies)
    return s.sweeps.continuous([table for table in s.variables if np.isin(table, parents).any()])


def _local_steps(s: Structure) -> Scheme:
    return [block for each in s.hierarchies for block in each.local_steps(s.model)]


def _collapsed(s: Structure) -> Scheme:
    proposal = {"kind": "collapsed", "latent": describe(s.model, s.latent)}
    # A few groups, or crossed ones, leave corners where both approximations are poor. A walk gets a chain out of those.
    is_sure = s.is_latent_normal or (len(s.hierarchies) <= 1 and s.latent.size > FEW)
    step = _FITTED if is_sure else _FITTED | {"walk": True}
    return [s.block(proposal | ({"step": step} if s.latent.size < s.size else {}))]


def _may_collapse(s: Structure) -> bool:
    # Where a fit has just found that the whole is far from normal, a normal approximation to it is no better.
    suits = not s.discrete and (s.hierarchies or not s.is_conjugate)
    return bool(suits and s.latent.size and (s.latent.size < s.size or s.size > _NEAR_NORMAL))


def _has_field(s: Structure) -> bool:
    return any(each.standardised is None for each in s.hierarchies)


def _is_best_collapsed(s: Structure) -> bool:
    """A fit takes thousands of iterations, and its error grows with the latent values. That is worth it where paths
    would be long: along a series, or on the ridges between crossed effects of a few groups.
    """
    has_series = any(not each.is_exchangeable for each in s.hierarchies) and not _has_field(s)
    has_ridges = len(s.hierarchies) > 1 and min(each.slots.size for each in s.hierarchies) <= SLICED
    is_small = s.latent.size <= _MAYBE_NORMAL and s.cost < _CHEAP_DENSITY and bool(s.hierarchies)
    is_promising = has_series or has_ridges or is_small or s.is_latent_normal or s.latent.size == s.size
    return is_promising and not _local_steps(s)


def _with_sparse_metric(s: Structure) -> Scheme:
    return _joint(_hmc(s, "sparse"), s) + s.skews


def _summed(step: Callable[[Structure], str | Step], s: Structure, reach: int = 1) -> Scheme:
    found = s.summable
    assert found is not None
    proposal: Step = {"kind": "marginalised", "latent": describe(s.model, found.slots), "step": step(s)}
    others = s.discrete_blocks if found.has_children else s.discrete_blocks_without(found.slots)
    if found.counts.size:
        proposal["most"] = reach * found.most
        others = others if found.has_children else [*others, written(s.model, found.counts, "random_walk", each=True)]
    return [*others, written(s.model, joined([s.continuous, found.slots]), proposal)]


def _gradient_step(s: Structure, among: Iterable[Hierarchy] | None = None) -> Step:
    """Non-centred in these hierarchies, or in all."""
    if not (coordinates := _coordinates(s.hierarchies if among is None else among)):
        return _hmc(s)
    return {"kind": "reparametrised", "step": _hmc(s) | {"patience": PATIENCE}, "coordinates": coordinates}


def _centred(s: Structure) -> Scheme:
    return _joint(_hmc(s), s) + s.skews + _local_steps(s)


def _interwoven(s: Structure) -> Scheme:
    return _joint(_gradient_step(s), s) + (_local_steps(s) or _centred_steps(s))


def _member_by_member(s: Structure) -> Scheme:
    """A path's steps grow with the number of members, and this sweep's cost a member does not."""
    rest = s.continuous[~np.isin(s.continuous, joined(each.slots for each in s.crowds))]
    poor = (each for each in s.hierarchies if np.isin(each.slots, rest).all() and not s.has_many_rows(each))
    members = [written(s.model, each.slots, _ONE_STEP, each=True) for each in s.crowds]
    return [*members, written(s.model, rest, _gradient_step(s, poor)), *_centred_steps(s)]


def _has_many_rows(s: Structure) -> bool:
    """Pathfinder has then put the chains in whatever modes it finds, where one normal would leave them stuck."""
    rows = max((term.rows for term in s.model.terms), default=0)
    return s.is_plain and s.wants_pathfinder and s.size <= LARGEST_BLOCK and rows > _ROWS_EACH * s.size


def _has_many_states(s: Structure) -> bool:
    return s.summable is not None and s.summable.slots.size > SLICED and not s.summable.has_children


def _robust(s: Structure) -> Scheme:
    """What needs no fit, and so works in whichever mode it finds itself."""
    is_small = s.size <= SLICED
    if s.summable is not None and not s.summable.counts.size:
        return _summed((lambda _: "slice") if is_small else _gradient_step, s)
    if is_small or not s.is_smooth:
        return _sweep(s)
    return _interwoven(s)


def _path(s: Structure) -> float:
    """Its steps grow as the fourth root of the dimension (Beskos et al., 2013)."""
    return _GRADIENT * 6 * math.sqrt(math.sqrt(s.size))


def _refit(s: Structure) -> float:
    """Where the approximation is exact, it is worth the patience that all its differences of gradients take."""
    pattern = hessian_pattern(s.model.graph, s.model.steps, s.latent, MOST_PRODUCTS) if s.is_latent_normal else None
    return 100 if pattern is None else 4 * _GRADIENT * (len(pattern.readings) + 2)


def _walk(s: Structure) -> float:
    return 4.0 * s.size


def _summing(s: Structure) -> float:
    return s.summable.width / 2 if s.summable else math.inf


def _may_temper(s: Structure) -> bool:
    return s.is_whole and s.spec.temperatures is None


RECIPES = [
    Recipe(
        "better starts",
        lambda s: s.is_whole and s.is_smooth and s.size > SLICED and not s.spec.init,
        _robust,
        _path,
        remedies=lambda last: last.are_apart,
        restarts=True,
    ),
    Recipe(
        "tempering",
        _may_temper,
        _robust,
        lambda s: _TEMPERATURES * _path(s),
        lambda last: last.trouble == "apart",
        temperatures=_TEMPERATURES,
    ),
    Recipe(
        "summed out, fitted",
        lambda s: _has_many_states(s) and s.size <= _NEAR_NORMAL and not s.hierarchies,
        partial(_summed, lambda _: _FITTED),
        _summing,
        is_fitted=True,
    ),
    Recipe("summed out", _has_many_states, partial(_summed, _gradient_step), _path),
    Recipe(
        "summed further out",
        lambda s: _has_many_states(s) and s.summable and s.summable.counts.size,
        partial(_summed, _gradient_step, reach=4),
        lambda s: 4 * _path(s),
    ),
    Recipe("many rows", _has_many_rows, partial(_joint, _AT_MEAN), lambda _: 1, is_fitted=True),
    Recipe(
        "fitted", lambda s: s.is_plain and s.size <= _NEAR_NORMAL, partial(_joint, _FITTED), lambda _: 2, is_fitted=True
    ),
    Recipe("collapsed", lambda s: _may_collapse(s) and _is_best_collapsed(s), _collapsed, _refit, is_fitted=True),
    Recipe("conjugate sweep", lambda s: not s.is_smooth or s.discrete or s.is_conjugate, _sweep, lambda _: 20),
    Recipe("a few summed out", lambda s: s.summable, partial(_summed, _gradient_step), _path),
    Recipe(
        "member by member",
        lambda s: s.is_smooth and not s.discrete and s.crowds,
        _member_by_member,
        lambda _: 50,
        is_piecemeal=True,
    ),
    Recipe(
        "well measured", lambda s: s.is_smooth and s.is_well_measured and _coordinates(s.hierarchies), _centred, _path
    ),
    Recipe("non-centred", lambda s: s.is_smooth and _coordinates(s.hierarchies), _interwoven, _path),
    Recipe("field", lambda s: s.is_smooth and _has_field(s) and s.hessian, _with_sparse_metric, _path),
    Recipe("centred", lambda s: s.is_smooth, _centred, _path),
    Recipe(
        "sparse metric",
        lambda s: s.is_smooth and s.size > _MAYBE_NORMAL and s.hessian,
        _with_sparse_metric,
        _path,
    ),
    Recipe("sweep", lambda s: s.size, _sweep, _walk),
    Recipe("collapsed, after all", _may_collapse, _collapsed, _refit, is_fitted=True),
    Recipe("walk", lambda s: 0 < s.size <= (FEW if s.is_smooth else _WALKABLE), partial(_joint, "random_walk"), _walk),
    Recipe(
        "differential evolution",
        lambda s: 0 < s.size <= (FEW if s.is_smooth else _WALKABLE),
        partial(_joint, "differential_evolution"),
        _walk,
    ),
]
