"""A normal approximation at the posterior mean, from gradients that the chains find side by side.

With many rows a posterior is so nearly normal that most of the error of Laplace's approximation is in its centre.
The differences that give the Hessian also give the curvature of the gradient, and so the mean to the next order.
"""

from collections.abc import Generator

import numpy as np

from mhcli.adaptation.adapter import Adapter
from mhcli.arrays import Array
from mhcli.blocks.block import Block
from mhcli.blocks.conditional import View, Visit
from mhcli.blocks.context import Site
from mhcli.blocks.location_scale import ScaleMatrix
from mhcli.blocks.newton import newton_space

# The most points that a chain takes in one call, and the most Newton steps.
_AT_ONCE, _MOST_STEPS = 8, 40
_LENGTHS = 2.0 ** -np.array([0, 1, 2, 3, 5, 8, 12, 20])
# The search ends once a step is this short in standard deviations, and changes no variance by more than this factor.
_NEAR, _SAME = 0.3, 1.2
# So many standard deviations out along each margin, a normal has fallen by 8 nats. The target must have by these.
_FAR, _FALL = 4.0, 5.0


class LaplaceMean(Adapter):
    calibrates = is_final = True

    def __init__(self, block: Block, view: View) -> None:
        super().__init__(block)
        if block.units > 1 or block.size < len(block.model.parameters) or block.context.tempered or block.carry:
            message = "laplace_mean is fitted once, so its block must hold all parameters, at one temperature"
            raise block.refuse(message, "from", hint="Use 'from: laplace'.")
        self.space, context = newton_space(block, view, "laplace_mean"), block.context
        size = self.space.size
        self._count = min(_AT_ONCE, -(-(2 * size + 1) // block.model.loaded.spec.chains))
        self._here, self._points = context.slots((1, size)), context.slots((self._count, size))
        self._gradients, self._logps = context.slots((self._count, size)), context.slots((self._count, 1))
        self.mean, self.chol = context.shared(np.zeros((1, size))), context.shared(np.eye(size).reshape(1, -1))
        self._covers = context.shared(np.zeros((1, 1)))
        self._search: Generator[None, None, None] | None = None

    def scale_matrix(self, site: Site) -> ScaleMatrix:
        """Its determinant cancels in every ratio."""
        return ScaleMatrix(lower=self.chol.of(site), log_det=0.0)

    def has_failed(self, shared: Array) -> bool:
        """A tail that candidates never reach shows in no draw, as under a coefficient that separates the data."""
        return not self._covers.view(shared).all()

    def calibrate(self, site: Site) -> None:
        visit = Visit(self.space, site, evaluate=False)
        site.store(self._here, visit.here)
        for row in site.code.loop(self._count):
            own = Site(site.context, site.code, row)
            site.code.state[own.slot(self._logps)] = visit.move(own.load(self._points))
            own.store(self._gradients, visit.gradient)
        visit.undo()

    def collect(self, values: Array, shared: Array) -> bool:
        self._search = self._search or self._fit(values, shared)
        with np.errstate(all="ignore"):
            if next(self._search, True):
                self._search = None
        return self._search is not None

    def _evaluate(self, values: Array, points: Array) -> Generator[None, None, tuple[Array, Array]]:
        """The log densities and gradients at these rows. It yields whenever the chains must run."""
        found, room = [], len(values) * self._count
        for start in range(0, len(points), room):
            values[:, self._points] = np.resize(points[start : start + room], (len(values), *self._points.shape))
            yield
            found.append(values[:, np.hstack([self._logps, self._gradients])].reshape(room, -1))
        table = np.concatenate(found)[: len(points)]
        return np.where(np.isfinite(table).all(axis=1), table[:, 0], -np.inf), table[:, 1:]

    def _fit(self, values: Array, shared: Array) -> Generator[None, None, None]:
        """Newton's method, with differences along the axes of the last approximation. It leaves its best so far."""
        starts = values[:, self._here[0]]
        point = starts[(yield from self._evaluate(values, starts))[0].argmax()]
        size, axes = len(point), np.diag(1e-4 * (abs(point) + 1e-2))
        for _ in range(_MOST_STEPS):
            logps, gradients = yield from self._evaluate(values, point + np.vstack([axes.T, -axes.T, 0 * point]))
            if not np.isfinite(logps).all():
                axes = axes / 10
                continue
            above, below, centre = np.split(gradients @ axes, [size, 2 * size])
            curvature = np.clip((below - above) / 2, -1e100, 1e100)
            precisions, turn = np.linalg.eigh((curvature + curvature.T) / 2)
            turn = turn / np.sqrt(np.maximum(abs(precisions), 1e-12 * abs(precisions).max() + 1e-100))
            step, axes = turn.T @ centre[0], axes @ turn
            is_done = np.linalg.norm(step) < _NEAR and (abs(np.log(precisions)) < np.log(_SAME)).all()
            if is_done:
                step += turn.T @ (above + below - 2 * centre).sum(axis=0) / 2
            if not np.isfinite(axes).all():
                return
            self.mean.view(shared)[0] = point + axes @ step
            self.chol.view(shared)[0] = np.linalg.qr(axes.T).R.T.ravel()
            if is_done:
                margins = _FAR * (axes / np.linalg.norm(axes, axis=1, keepdims=True)) @ axes.T
                logps, _ = yield from self._evaluate(
                    values, point + axes @ step + np.vstack([margins, -margins, 0 * point])
                )
                self._covers.view(shared)[:] = logps[:-1].max() < logps[-1] - _FALL
                return
            trials = point + _LENGTHS[:, None] * (axes @ step)
            if (found := (yield from self._evaluate(values, trials))[0]).max() > logps[-1]:
                point = trials[found.argmax()]
