"""The options that size a step, and the scale matrix that they come to."""

import math
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import Field

from mhcli.adaptation.adapter import Tuning, Window, median, present
from mhcli.adaptation.mass_matrix import MassMatrix
from mhcli.adaptation.step_size import StepSize
from mhcli.arrays import Array, Shape
from mhcli.blocks.block import Block, Computed, option_text
from mhcli.blocks.conditional import Space
from mhcli.blocks.context import Site
from mhcli.blocks.location_scale import Noise, ScaleMatrix
from mhcli.graph import tensors
from mhcli.graph.nodes import Node
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value
from mhcli.kernels.base import Numeric, TunedOptions
from mhcli.language.values import Item

# Beyond this size, a full covariance costs more than it can be learnt well enough to save.
_DENSE, _LARGEST_DENSE = 200, 2000
Metric = Literal["diagonal", "dense", "low_rank", "sparse"]


class ShapeOptions(TunedOptions):
    noise: Literal["normal", "uniform", "student_t", "mvstudent_t", "laplace"] = Field(
        "normal", description="Its shape. Only under mvstudent_t are the coordinates large together."
    )
    df: Numeric = Field(None, description="The degrees of freedom of student_t or mvstudent_t noise; 5 if left out.")

    def make_noise(self, block: Block) -> Noise:
        if not self.noise.endswith("student_t") and self.df is not None:
            raise block.refuse(f"df has no effect on {self.noise} noise", "df", hint="Add 'noise: student_t'.")
        return Noise(self.noise, 5.0 if self.df is None else block.number(self.df, "df"))


class NoiseOptions(ShapeOptions):
    scale: Numeric = Field(None, description="Multiplies the noise: a half-width for uniform noise. May use the state.")
    cov: Numeric = Field(None, description="The step's covariance matrix, times scale squared; or 'laplace'.")


def walk_target(size: int) -> float:
    """The best acceptance of a normal walk on a normal target (Gelman, Roberts and Gilks, 1996)."""
    return 0.234 + 0.206 / size


def times_given(name: str, factors: Array, given: Computed | None, written: Any) -> dict[str, Any] | None:
    """An option as it was given, if it was, times what tuning has made of it."""
    if given is None or given.node.is_data:
        return {name: factors if given is None else factors * given.node.array}
    return {name: f"({option_text(written)}) * {factors.item():.6g}"} if factors.size == 1 else None


def with_space(space: Space, options: dict[str, Any] | None) -> dict[str, Any] | None:
    """A size that is given acts on the variables as declared, unless the options say otherwise."""
    is_transformed = space.view == "unconstrained" and bool(space.coordinates.overrides)
    return options and options | ({"space": space.view} if is_transformed else {})


def _for_each_unit(block: Block, item: Item, *shapes: Shape) -> Node | None:
    """An option that lists a value of one of these shapes for each unit."""
    is_list = item.node.is_data and len(item.node.array) == 1 and block.positions.size == block.selection.table.size
    if (
        is_list
        and block.units > 1
        and item.shape != block.shape
        and item.shape in [(block.units, *shape) for shape in shapes]
    ):
        return item.node[0]
    return None


def per_coordinate(space: Space, value: Any, name: str) -> Node:
    """A positive option with a value for each coordinate."""
    block = space.block
    item = block.read(value, name)
    by_unit = _for_each_unit(block, item, (space.size,), (1,), *[()] * (block.size == 1 and block.selection.looped))
    if by_unit is not None:
        node = by_unit.reshape((block.units, by_unit.size // block.units)).with_shape((block.units, space.size))
    elif space.size != block.size and item.shape not in ((), (space.size,)):
        raise block.refuse(f"{name} must be one number, or one for each of the block's {space.size} free ones", name)
    elif space.size == block.size:
        node = block.spread(item, name)
    else:
        node = block.by_unit(item.node if item.ndim else item.node[:, None]).with_shape((block.units, space.size))
    if node.is_data and not (node.table > 0).all():
        raise block.refuse(f"{name} must be positive", name)
    return node


class Scales:
    """scale × (the Cholesky factor of cov), with whatever of it is tuned."""

    def __init__(
        self,
        space: Space,
        scale: Any,
        cov: Any,
        target: float | None,
        *,
        name: str = "scale",
        natural: float = 1.0,
        metric: Metric | None = None,
    ) -> None:
        """It is tuned if there is a `target`. `natural` is the best scale where cov is the target's own."""
        self.space, self._name, self._written, block = space, name, scale, space.block
        given = None if scale is None else per_coordinate(space, scale, name)
        self.laplace = self.mass_matrix = self.step_size = None
        self.chol: Computed | None = None
        # A tuned size that does not depend on the state is only where the mass matrix starts.
        is_learnt = target is not None and (given is None or given.is_data) and space.size > 1
        initial = given.array / natural if given is not None and is_learnt else 1.0
        if metric is not None and (cov is not None or not is_learnt):
            raise block.refuse("metric has no effect: no mass matrix is learnt here", "metric")
        if cov == "laplace":
            from mhcli.adaptation.laplace import Laplace

            self.laplace = Laplace(block, space.view, "cov")
        elif cov is not None:
            chol = cholesky_of(space, cov)
            if is_learnt and chol.is_data and space.size <= _DENSE:
                self.mass_matrix, given = MassMatrix(space, dense=True), None
                self.mass_matrix.start_from(np.asarray(initial)[..., None] * chol.array)
            else:
                self.chol = Computed(block, chol)
        elif is_learnt:
            self.mass_matrix, given = _learnt(space, metric, initial), None
        self.scale = None if given is None else Computed(block, given)
        if target is not None:
            self.step_size = StepSize(block, target, natural if given is None else 1.0)
            if self.mass_matrix is not None:
                self.mass_matrix.steps.append(self.step_size)
                # The mass matrix takes over any lasting change, and its own bound then holds.
                self.step_size.most = 1e3
        self.adapters = present(self.laplace, self.mass_matrix, self.step_size)
        self.moves_with_block = any(block.depends_on_itself(each.node) for each in (self.scale, self.chol) if each)

    @property
    def is_fixed(self) -> bool:
        return self.laplace is None and all(each.node.is_data for each in (self.scale, self.chol) if each)

    def fixed_factor(self) -> Array:
        """The scale matrix of each unit, where it `is_fixed`."""
        size = self.space.size
        lower = np.eye(size) if self.chol is None else self.chol.node.array.reshape(-1, size, size)
        return np.asarray(lower if self.scale is None else self.scale.node.array[:, :, None] * lower)

    def scale_matrix(self, site: Site, factor: Operand | None = None) -> ScaleMatrix:
        if factor is None:
            factor = 1.0 if self.step_size is None else self.step_size.value(site)
        if self.mass_matrix is not None:
            return self.mass_matrix.scale_matrix(site, factor)
        scale_matrix = ScaleMatrix(factor, lower=self.chol(site) if self.chol else None)
        if self.laplace is not None:
            scale_matrix = self.laplace.scale_matrix(site, factor)
        return replace(scale_matrix, diagonal=self.scale(site)) if self.scale else scale_matrix

    def scaled(self, site: Site, noise: Vector) -> Vector:
        return self.scale_matrix(site).apply(noise)

    def learn(self, site: Site, accept_prob: Value) -> None:
        if self.step_size is not None:
            self.step_size.learn(site, accept_prob)

    def frozen_options(self, tuning: Tuning) -> dict[str, Any] | None:
        if self.step_size is None:
            return {}
        factors = self.step_size.final(tuning)
        if self.mass_matrix is not None:
            return with_space(self.space, self.mass_matrix.as_options(tuning, self._name, factors))
        return with_space(self.space, times_given(self._name, factors, self.scale, self._written))

    def describe(self) -> str:
        return f"{'tuned' if self.step_size else 'fixed size'}, {self.space.view}"

    def in_steps(self, window: Window) -> Array:
        """A window's deviations from each chain's mean, measured in steps: units, chains, records, size."""
        if self.mass_matrix is not None:
            deviations = self.mass_matrix.deviations(window)
        else:
            draws, size = window.coordinates(self.space), self.space.size
            deviations = np.moveaxis(draws - draws.mean(axis=1, keepdims=True), 2, 0)
            if self.scale is not None:
                deviations = deviations / _typical(window, self.scale)[:, None, None]
            if self.laplace or self.chol:
                chol = self.laplace.chol.view(window.shared) if self.laplace else _typical(window, self.chol)
                deviations = deviations @ np.linalg.pinv(chol.reshape(-1, size, size)).swapaxes(1, 2)[:, None]
        return deviations if self.step_size is None else deviations / self.step_size.pooled(window)[:, :, None, None]


def _learnt(space: Space, metric: Metric | None, initial: Array | float) -> MassMatrix:
    if metric is None:
        most = min(_DENSE, 30 + math.sqrt(space.cost)) if space.with_gradient else _DENSE
        return MassMatrix(space, space.size <= most, initial)
    if metric == "dense" and space.size > _LARGEST_DENSE:
        raise space.block.refuse(f"a dense metric takes at most {_LARGEST_DENSE:,} numbers", "metric")
    if metric in ("diagonal", "dense"):
        return MassMatrix(space, metric == "dense", initial)
    if space.block.units > 1:
        raise space.block.refuse(f"a {metric} metric needs one joint block", "metric")
    from mhcli.adaptation.low_rank import LowRankMass
    from mhcli.adaptation.sparse_mass import SparseMass

    return (LowRankMass if metric == "low_rank" else SparseMass)(space, initial)


def _typical(window: Window, computed: Computed | None) -> Array:
    assert computed is not None
    return computed.node.array if computed.node.is_data else np.nan_to_num(median(window.values[:, computed.table]))


def cholesky_of(space: Space, cov: Any) -> Node:
    block, item = space.block, space.block.read(cov, "cov")
    matrix = _for_each_unit(block, item, (space.size, space.size))
    matrix = block.square(item, "cov", space.size) if matrix is None else matrix
    chol = tensors.matrix_routine(block.context.graph, "cholesky", matrix)
    if chol.is_data and not (
        np.isfinite(chol.table).all() and np.allclose(matrix.array, matrix.swapped().array, 1e-6, 0)
    ):
        raise block.refuse("cov must be symmetric and positive definite", "cov")
    return chol
