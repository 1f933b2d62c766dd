"""The benchmark posteriors on unconstrained coordinates, written once for NumPy, JAX and PyTensor."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

Columns = dict[str, np.ndarray]
Array = Any  # an array of whichever library `xp` is


@dataclass(frozen=True)
class Posterior:
    """`log_density(xp, u)` is up to a constant. `report` maps the first `reported` coordinates to named variables."""

    start: np.ndarray
    reported: int
    log_density: Callable[[ModuleType, Array], Array]
    report: Callable[[np.ndarray], Columns]

    def whitened(self, mean: np.ndarray, cov: np.ndarray) -> "Posterior":
        """The same posterior on coordinates in which the given moments become zero and the identity."""
        root = np.linalg.cholesky(cov).T
        return Posterior(
            start=np.zeros_like(mean),
            reported=mean.size,
            log_density=lambda xp, u: self.log_density(xp, mean + u @ root),
            report=lambda u: self.report(mean + u @ root),
        )


def normal_terms(xp: ModuleType, residual: Array, log_sd: Array, count: int) -> Array:
    return -0.5 * xp.sum(residual**2, axis=-1) * xp.exp(-2 * log_sd) - count * log_sd


def normal_mean(data: Columns) -> Posterior:
    def log_density(xp: ModuleType, u: Array) -> Array:
        return -2 * u[..., 0] ** 2 - 0.5 * xp.sum((data["y"] - u) ** 2, axis=-1)

    return Posterior(np.zeros(1), 1, log_density, lambda u: {"theta": u[..., 0]})


def challenger(data: Columns) -> Posterior:
    sign = 1 - 2.0 * data["failure"]
    signed_design = np.stack([sign, sign * data["temperature"]])

    def log_density(xp: ModuleType, u: Array) -> Array:
        prior = -0.5 * ((u[..., 0] / 20) ** 2 + u[..., 1] ** 2)
        return prior - xp.sum(xp.log(1 + xp.exp(u @ signed_design)), axis=-1)

    return Posterior(np.zeros(2), 2, log_density, lambda u: {"alpha": u[..., 0], "beta": u[..., 1]})


def kidiq(data: Columns) -> Posterior:
    score, school, iq = data["kid_score"], data["mom_hs"], data["mom_iq"]
    design = np.stack([np.ones_like(iq), school, iq, school * iq])

    def log_density(xp: ModuleType, u: Array) -> Array:
        log_sigma = u[..., 4]
        prior = log_sigma - xp.log1p(xp.exp(2 * log_sigma) / 2.5**2)
        return prior + normal_terms(xp, score - u[..., :4] @ design, log_sigma, score.size)

    start = np.append(np.linalg.lstsq(design.T, score)[0], np.log(score.std()))
    return Posterior(start, 5, log_density, lambda u: {"beta": u[..., :4], "sigma": np.exp(u[..., 4])})


def radon(data: Columns) -> Posterior:
    """Non-centred: the coordinates after the first five are the standardised county effects."""
    county = data["county"] - 1

    def log_density(xp: ModuleType, u: Array) -> Array:
        mu, log_sigmas, beta, effects = u[0], u[1:3], u[3:5], u[5:]
        prior = xp.sum(log_sigmas - 0.5 * xp.exp(2 * log_sigmas)) - (mu**2 + xp.sum(beta**2)) / 200
        alpha = mu + xp.exp(u[1]) * effects
        residual = data["log_radon"] - alpha[county] - u[3] * data["log_uppm"] - u[4] * data["floor_measure"]
        return prior - 0.5 * xp.sum(effects**2) + normal_terms(xp, residual, u[2], county.size)

    def report(u: np.ndarray) -> Columns:
        return {"mu": u[..., 0], "sigma_alpha": np.exp(u[..., 1]), "sigma_y": np.exp(u[..., 2]), "beta": u[..., 3:5]}

    return Posterior(np.append([1.0, -1.0], np.zeros(county.max() + 4)), 5, log_density, report)


def volatility(data: Columns) -> Posterior:
    """Non-centred in scale only: z is a fixed level plus delta times the coordinates after the first three.

    This mixes better than either the centred form or standardised innovations, and needs no recurrence.
    """
    squares = data["y"] ** 2
    level = np.log(squares.mean())
    b_unit = 0.01  # the rough posterior scale of b, which spares the peers some warm-up

    def coefficients(u: Array) -> tuple[Array, Array]:
        slope = 0.95 + b_unit * u[..., 1]
        return b_unit * u[..., 0] + level * (1 - slope), slope

    def log_density(xp: ModuleType, u: Array) -> Array:
        (intercept, slope), log_delta2 = coefficients(u), u[2]
        z = level + xp.exp(log_delta2 / 2) * u[3:]
        prior = -0.5 * (intercept**2 + slope**2 + z[0] ** 2) - 2.5 * log_delta2 - 0.025 * xp.exp(-log_delta2)
        jacobian = (squares.size + 1) * log_delta2 / 2
        path = normal_terms(xp, z[1:] - intercept - slope * z[:-1], log_delta2 / 2, squares.size)
        return prior + jacobian + path - 0.5 * xp.sum(z[1:] + squares * xp.exp(-z[1:]))

    def report(u: np.ndarray) -> Columns:
        return {"b": np.stack(coefficients(u), axis=-1), "delta2": np.exp(u[..., 2])}

    return Posterior(np.append([0, 0, np.log(0.05)], np.zeros(squares.size + 1)), 3, log_density, report)


POSTERIORS = {build.__name__: build for build in (normal_mean, challenger, kidiq, radon, volatility)}
