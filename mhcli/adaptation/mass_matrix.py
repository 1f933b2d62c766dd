"""The mass matrix, learnt from all chains. It is held as its inverse: the covariance of the block."""

import numpy as np

from mhcli.adaptation.adapter import LARGEST_STEP, SMALLEST_STEP, Adapter, Tuning, Window, typical_change
from mhcli.adaptation.step_size import StepSize
from mhcli.arrays import Array
from mhcli.blocks.conditional import Space
from mhcli.blocks.context import Site
from mhcli.blocks.location_scale import ScaleMatrix
from mhcli.jit.values import Operand

# After a change this large, a step size that was tuned to the old covariance means nothing.
_RESTART_FACTOR = 3.0


class MassMatrix(Adapter):
    """A centre and a Cholesky factor for each unit, or just standard deviations for a diagonal mass matrix.

    Each window is whitened by the last factor, and corrects it. That keeps the arithmetic well conditioned however far
    apart the scales are, and lets a short window be shrunk towards what is known.
    """

    def __init__(self, space: Space, dense: bool, initial: Array | float = 1.0) -> None:
        super().__init__(space.block)
        context, units, size = space.block.context, space.block.units, space.size
        self.space, self.dense = space, dense and size > 1
        scales = np.broadcast_to(initial, (units, size))
        # The context keeps views of these two as its defaults.
        self._first = np.array(scales[:, :, None] * np.eye(size) if self.dense else scales, np.float64, order="C")
        self._first_log_det = np.log(scales).sum(axis=1, keepdims=True)
        self.chol = context.shared(self._first)
        self.centre = context.shared(np.zeros((units, size)))
        self.log_det = context.shared(self._first_log_det)
        self.watched = space.gradient_slots.ravel()
        self.steps: list[StepSize] = []
        # Step sizes along each whitened axis, which are a floor for its spread in the fast windows.
        self.coordinate_steps: StepSize | None = None

    def start_from(self, chol: Array) -> None:
        """Before any state is made: take this Cholesky factor as the first, or its standard deviations."""
        self._first[:] = chol if self.dense else np.sqrt((chol**2).sum(axis=-1))
        diagonal = np.diagonal(self._first, axis1=1, axis2=2) if self.dense else self._first
        self._first_log_det[:, 0] = np.log(diagonal).sum(axis=1)

    def scale_matrix(self, site: Site, factor: Operand = 1.0) -> ScaleMatrix:
        chol, is_unscaled = self.chol.of(site), isinstance(factor, float) and factor == 1
        diagonal, lower = (None, chol) if self.dense else (chol, None)
        return ScaleMatrix(factor, diagonal, lower, log_det=self.log_det.of(site)[0] if is_unscaled else None)

    def as_options(self, tuning: Tuning, name: str, factors: Array) -> dict[str, Array] | None:
        """The same scale matrix times these factors, as `cov` and the option of this name; if they can say it."""
        if type(self) is not MassMatrix:
            return None
        chol = self.chol.view(tuning.shared)
        if not self.dense:
            return {name: factors * chol}
        cov = chol @ chol.swapaxes(1, 2)
        try:
            np.linalg.cholesky(cov := (cov + cov.swapaxes(1, 2)) / 2)
        except np.linalg.LinAlgError:
            return None
        return {name: factors, "cov": cov}

    def step_cost(self, site: Site) -> Operand:
        """What its products add to a leapfrog step, in multiply-adds."""
        return 2.0 * self.space.size**2 if self.dense else 0.0

    def deviations(self, window: Window) -> Array:
        """From each chain's mean, in units of the scale matrix: units, chains, records, size."""
        return self._whitened(window)

    def _whitened(self, window: Window) -> Array:
        draws = window.coordinates(self.space)
        return self.whiten(window, draws - draws.mean(axis=1, keepdims=True))

    def whiten(self, window: Window, vectors: Array, gradients: bool = False) -> Array:
        chol, by_unit = self.chol.view(window.shared), np.moveaxis(vectors, 2, 0)
        if not self.dense:
            return np.asarray(by_unit * chol[:, None, None] ** (1 if gradients else -1))
        if gradients:
            return np.asarray(by_unit @ chol[:, None])
        scales = np.diagonal(chol, axis1=1, axis2=2)
        return np.asarray(
            (by_unit / scales[:, None, None]) @ np.linalg.inv(chol / scales[:, :, None]).swapaxes(1, 2)[:, None]
        )

    def _second_moments(self, z: Array) -> Array:
        rows = z.reshape(len(z), -1, z.shape[-1])
        return np.asarray((rows.swapaxes(1, 2) @ rows if self.dense else (rows * rows).sum(axis=1)) / rows.shape[1])

    def adapt(self, window: Window) -> float:
        if window.phase == "final":
            return 1.0
        with np.errstate(all="ignore"):
            return self._update(window)

    def _update(self, window: Window) -> float:
        draws, size = window.coordinates(self.space), self.space.size
        self.centre.view(window.shared)[:] = centre = draws.mean(axis=(0, 1))
        within = np.clip(np.nan_to_num(self._whitened(window)), -1e100, 1e100)
        between = self.whiten(window, draws.mean(axis=1, keepdims=True) - centre)
        variances = (within**2).mean(axis=(1, 2))
        # Chains that sit in different modes say nothing about the shape of either.
        agree = ((between**2).mean(axis=(1, 2)) <= variances).all(axis=1)
        moments = self._second_moments(within + np.where(agree[:, None, None, None], between, 0))
        # Each chain's mean square jump gives its autocorrelation, and so its effective sample size.
        jumps = (np.diff(within, axis=2) ** 2).mean(axis=(1, 2)) / np.maximum(2 * variances, 1e-300)
        ess = draws.shape[0] * draws.shape[1] * np.clip(jumps, 0, 1).mean(axis=1)
        has_gradients = self.space.with_gradient and window.phase != "adopted"
        weight = (ess / (ess + (size if has_gradients else 2 * size)))[:, None, None]
        floor = np.where(variances > 0, 0, 1e-2)
        if self.coordinate_steps is not None and window.phase == "fast":
            floor = (self.coordinate_steps.pooled(window) / 2.4) ** 2
            self.coordinate_steps.reset(window)
        if has_gradients:
            gradients = np.clip(np.nan_to_num(window.recorded(self.space.gradient_slots)), -1e100, 1e100)
            turned = self.whiten(window, gradients - gradients.mean(axis=1, keepdims=True), gradients=True)
            gradient_moments = self._second_moments(np.clip(turned, -1e100, 1e100))
            correction = self._geometric_mean(moments, gradient_moments, floor, weight)
        else:
            scales, shape = self._split(moments, floor, weight)
            correction = scales if shape is None else scales[:, :, None] * np.linalg.cholesky(shape)
        return self._apply(window, correction)

    def _split(self, moments: Array, floor: Array | float, weight: Array) -> tuple[Array, Array | None]:
        """Standard deviations, and correlations shrunk towards 0."""
        variances = np.diagonal(moments, axis1=1, axis2=2) if self.dense else moments
        scales = np.sqrt(np.maximum(np.maximum(variances, floor), 1e-200))
        if not self.dense:
            return scales, None
        shape = moments / scales[:, :, None] / scales[:, None, :] * np.minimum(weight, 1 - 1e-9)
        return scales, np.where(np.eye(self.space.size, dtype=bool), 1.0, shape)

    def _geometric_mean(self, moments: Array, gradient_moments: Array, floor: Array, weight: Array) -> Array:
        """The geometric mean of the draws' covariance and the inverse of the gradients'.

        For a normal target it is exact even while the chains still drift (Seyboldt's idea, in nutpie).
        """
        scales, shape = self._split(moments, floor, weight)
        gradient_scales, gradient_shape = self._split(gradient_moments, 1e-6 / scales**2, weight)
        balanced = np.sqrt(scales / gradient_scales)
        if shape is None or gradient_shape is None:
            return np.asarray(balanced)
        sizes = np.sqrt(scales * gradient_scales)
        sizes /= sizes.max(axis=1, keepdims=True)
        sizes = np.maximum(sizes, 1e-3)[:, :, None]
        draw_chol, gradient_chol = sizes * np.linalg.cholesky(shape), sizes * np.linalg.cholesky(gradient_shape)
        _, values, right = np.linalg.svd(gradient_chol.swapaxes(1, 2) @ draw_chol)
        half = draw_chol @ right.swapaxes(1, 2) / np.sqrt(values)[:, None, :]
        lower = np.linalg.qr(half.swapaxes(1, 2)).R.swapaxes(1, 2)
        return np.asarray(balanced[:, :, None] * lower * np.sign(np.diagonal(lower, axis1=1, axis2=2))[:, None, :])

    def _apply(self, window: Window, correction: Array) -> float:
        chol = self.chol.view(window.shared)
        if not np.isfinite(correction).all():
            return 1.0
        new = chol @ correction if self.dense else (chol * correction)[:, :, None]
        spread = np.sqrt((new**2).sum(axis=2))
        # Below the spacing of the doubles, or of the integers, a step moves nothing.
        spacing = 1e-15 * np.abs(self.centre.view(window.shared))
        least = np.maximum(np.where(self.space.is_integer, 0.3, SMALLEST_STEP), spacing)
        new *= (np.minimum(np.maximum(spread, least), LARGEST_STEP) / spread)[:, :, None]
        if self.dense:
            index = np.arange(self.space.size)
            floor = np.maximum(np.where(self.space.is_integer, 0.3, 0), 1e-13 * np.sqrt((new**2).sum(axis=2)))
            new[:, index, index] = np.maximum(new[:, index, index], floor)
        before = np.diagonal(chol, axis1=1, axis2=2).copy() if self.dense else chol.copy()
        chol[:] = new if self.dense else new[:, :, 0]
        after = np.diagonal(chol, axis1=1, axis2=2) if self.dense else chol
        self.log_det.view(window.shared)[:, 0] = np.log(after).sum(axis=1)
        change = typical_change(after / before)
        if self.dense and not self.space.is_integer.any():
            change = max(change, typical_change(np.linalg.svd(correction, compute_uv=False)))
        if change > _RESTART_FACTOR:
            for step in self.steps:
                step.reset(window)
        return change
