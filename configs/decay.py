"""The function that decay.yaml calls."""

import math

import numpy as np


def concentration(speed: float, start: float, times: np.ndarray) -> list[float]:
    """Solve dc/dt = -speed c**2 by Runge-Kutta steps, in log c so that c stays positive."""
    speed, now, log_c, path = float(speed), 0.0, math.log(start), []

    def slope(log_c: float) -> float:
        return -speed * math.exp(log_c)

    for time in times.tolist():
        while now < time:
            # The step shrinks where the decay is fast.
            step = min(time - now, 0.5 / max(-slope(log_c), 1e-12))
            k1 = slope(log_c)
            k2 = slope(log_c + step * k1 / 2)
            k3 = slope(log_c + step * k2 / 2)
            k4 = slope(log_c + step * k3)
            now, log_c = now + step, log_c + step * (k1 + 2 * k2 + 2 * k3 + k4) / 6
        path.append(math.exp(log_c))
    return path
