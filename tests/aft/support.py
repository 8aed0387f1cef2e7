"""Data and fits that the tests of censored regression share."""

import numpy as np
from sklearn.base import clone

from elsurv import BuckleyJamesELTest, CaseWeightedELTest, RankRegELTest
from elsurv.datasets import load_stanford2

HEARTS = load_stanford2()[["time", "event", "age", "t5"]]
DEFAULTS = [BuckleyJamesELTest(), RankRegELTest(), RankRegELTest("logrank"), CaseWeightedELTest()]
OTHERS = [
    BuckleyJamesELTest("distribution"),
    BuckleyJamesELTest("martingale"),
    RankRegELTest(method="distribution"),
    CaseWeightedELTest(0.5),
]


def censored_responses(seed, n=60, tied=False, width=2):
    """Draw a censored linear model with normal errors: its responses, its event indicators and its covariates."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(size=(n, width - 1)), rng.integers(0, 2, n)])
    y, limit = X @ np.linspace(1, -0.5, width) + rng.normal(size=n), rng.normal(0.8, 1.5, n)
    if tied:
        X, y, limit = X.round(), y.round(1), limit.round(1).clip(max=1.5)
    return np.minimum(y, limit), y <= limit, X


def fitted(fitter, y, event, X, **options):
    return clone(fitter).set_params(transform="identity").fit(y, event, X=X, **options)


# Thirty responses on two covariates, of which the largest fifth are never censored.
RNG = np.random.default_rng(4)
X = 3 + 2 * RNG.normal(size=(30, 2))
Y = 1 + X @ [0.3, -0.2] + RNG.normal(size=30)
EVENT = (RNG.random(30) < 0.8) | (np.quantile(Y, 0.8) < Y)
