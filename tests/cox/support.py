"""Data and fits that the tests of the Cox and Fine–Gray models share."""

import numpy as np
import pandas as pd

from elsurv import CoxPHELFitter, FineGrayELFitter
from tests.oracles.cox_loops import expanded


def competing_risks_frame(seed, n=70):
    """Draw tied times with three causes, two covariates, strata, counts and clusters."""
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"a": rng.normal(size=n), "b": rng.integers(2, size=n), "stratum": rng.integers(3, size=n)})
    df["time"] = np.ceil(8 * rng.exponential(np.exp(-0.5 * df["a"])))
    return df.assign(cause=rng.choice(4, n, p=[0.3, 0.4, 0.2, 0.1]), w=rng.integers(1, 4, n), site=np.arange(n) // 3)


def fine_gray(df, ties="efron", **options):
    return FineGrayELFitter(1, ties=ties, calibration="chi2").fit(
        df, "time", "cause", formula="a + b", strata="stratum", **options
    )


def written_out(df, cluster):
    options = {"strata": "stratum", "entry_col": "start", "weights_col": "w", "cluster_col": cluster}
    return CoxPHELFitter("breslow", calibration="chi2").fit(expanded(df), "time", "died", formula="a + b", **options)


def tied_frame_with_entry(seed, n=60):
    """Draw tied times with two covariates, two sites and some late entry."""
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"a": rng.normal(size=n), "b": rng.integers(0, 2, n), "site": rng.integers(0, 2, n)})
    df["time"] = np.ceil(8 * rng.exponential(np.exp(-0.5 * df["a"])))
    return df.assign(died=rng.random(n) < 0.75, entry=np.maximum(np.floor(df["time"] * rng.random(n)) - 4.5, 0))


def cohort(seed, n=60, causes=1, levels=2):
    """Draw a cohort whose exposure `a` is confounded by x. It has ties, and optional entry, strata and weights."""
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"a": np.arange(n) % levels, "stratum": np.arange(n) // levels % 2, "site": np.arange(n) // 3})
    df["x"] = rng.normal(size=n) + 0.5 * df["a"]
    df["time"] = np.ceil(10 * rng.exponential(np.exp(0.4 * df["a"] - 0.5 * df["x"])))
    df["cause"] = (rng.random(n) < 0.85) * rng.integers(1, causes + 1, n)
    df["entry"] = np.maximum(np.floor(df["time"] * rng.random(n)) - 6.5, 0)
    return df.assign(w=rng.integers(1, 4, n), sampling=rng.uniform(0.5, 2, n))
