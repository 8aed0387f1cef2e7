"""The boundary of a joint confidence region for two parameters, traced along rays from the estimate."""

from collections.abc import Callable

import numpy as np

from elsurv._core.solvers import find_crossing, secant
from elsurv._types import Array

_RADIUS_PRECISION = 1e-11  # The relative precision of a radius that is found by bracketing.


def boundary(statistic: Callable[[Array], float], centre: Array, scale: Array, threshold: float, points: int) -> Array:
    """Return a (points, 2) array of parameter values, in order around the region, at which W equals the threshold.

    `statistic` computes the likelihood-ratio statistic W = −2 log R for a pair of values. `centre` is the (2,)
    estimate, and `scale` is a rough size of the region along each axis.

    The region's width in four directions determines an approximating ellipse. The rays are spaced evenly around that
    ellipse, so that a thin region is traced as well as a round one.
    """

    def radius_along(direction: Array) -> float:
        return find_crossing(
            lambda r: statistic(centre + r * direction), 0.0, 1.0, threshold, precision=_RADIUS_PRECISION
        )

    # On the ellipse x′Qx = 1, the radius along a direction e is 1 / √(e′Qe). Four directions determine Q.
    probes = np.array([[1, 0], [0, 1], [1, 1], [1, -1]]) * scale
    half_widths = np.array([(radius_along(ray) + radius_along(-ray)) / 2 for ray in probes])
    first_axis, second_axis, diagonal, antidiagonal = 1 / half_widths**2
    cross_term = (diagonal - antidiagonal) / 4
    quadratic_form = np.array([[first_axis, cross_term], [cross_term, second_axis]])
    circle_to_ellipse = np.eye(2)
    if np.isfinite(quadratic_form).all() and first_axis > 0 and np.linalg.det(quadratic_form) > 0:
        circle_to_ellipse = np.linalg.inv(np.linalg.cholesky(quadratic_form))
    angles = np.linspace(0, 2 * np.pi, points, endpoint=False)
    rays = np.column_stack([np.cos(angles), np.sin(angles)]) @ circle_to_ellipse * scale

    # √W is nearly linear along a ray, and the radius changes smoothly from one ray to the next. So the secant
    # method, started by quadratic extrapolation from the last three radii, usually saves the slower bracketing.
    radii: list[float] = []
    slope = root = np.sqrt(threshold)
    for ray in rays:
        solution = None
        if len(radii) >= 3 and np.isfinite(radii[-3:]).all():
            guess = radii[-3] + 3 * (radii[-1] - radii[-2])
            solution = secant(lambda r, ray=ray: np.sqrt(statistic(centre + r * ray)) - root, guess, slope)  # type: ignore[misc]
        radius, slope = solution or (radius_along(ray), root)
        radii.append(radius)
    return np.asarray(centre + np.where(rays == 0, 0, np.array(radii)[:, None] * rays))
