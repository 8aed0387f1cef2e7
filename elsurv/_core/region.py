"""The boundary of a joint confidence region, traced along rays from the estimate."""

from collections.abc import Callable

import numpy as np

from elsurv._core.solvers import crossing
from elsurv._types import Array


def boundary(statistic: Callable[[Array], float], centre: Array, scale: Array, threshold: float, points: int) -> Array:
    """Return points, in order, at which a statistic of two parameters is the threshold.

    Four rays fit an ellipse. The rest are spaced evenly on it, so that a thin region is traced as well as a round one.
    """

    def reach(direction: Array) -> float:
        return crossing(lambda r: statistic(centre + r * direction), 0.0, 1.0, threshold, precision=1e-11)

    probes = np.array([[1, 0], [0, 1], [1, 1], [1, -1]]) * scale
    a, b, plus, minus = 1 / np.array([(reach(ray) + reach(-ray)) / 2 for ray in probes]) ** 2
    form = np.array([[a, (plus - minus) / 4], [(plus - minus) / 4, b]])
    shape = np.eye(2)
    if np.isfinite(form).all() and a > 0 and np.linalg.det(form) > 0:
        shape = np.linalg.inv(np.linalg.cholesky(form))
    angles = np.linspace(0, 2 * np.pi, points, endpoint=False)
    rays = np.column_stack([np.cos(angles), np.sin(angles)]) @ shape * scale
    return np.array([centre + np.where(ray == 0, 0, reach(ray) * ray) for ray in rays])
