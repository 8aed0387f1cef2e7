"""Simulate the maximal test and its band: python -m tests.calibration.two_curves [TABLE ...]

Lives are Weibull, and the reference arm's are exponential with mean 1. Censoring is uniform from 0 to 3.
"""

from functools import partial

import numpy as np
from scipy import stats

import elsurv
from tests.calibration.tables import acceptance, write

LAWS = {
    "Equal": stats.weibull_min(1),
    "Hazard ratio 0.6": stats.weibull_min(1, scale=1 / 0.6),
    "Crossing": stats.weibull_min(2.2, scale=1.05),
}


def two_arms(rng, law, sizes, grid=0.0, late=False):
    group = np.repeat([0, 1], sizes)
    entry = rng.uniform(0, 0.5, len(group)) * (rng.random(len(group)) < 0.5) * late
    left = rng.random(len(group))
    life = np.where(group, *(own.isf(left * own.sf(entry)) for own in (law, LAWS["Equal"])))
    end = entry + rng.uniform(0, 3, len(group))
    if grid:
        life, end = (np.ceil(time / grid) * grid for time in (life, end))
    return {
        "durations": np.minimum(life, end),
        "events": life <= end,
        "groups": group,
        "entry": entry if late else None,
    }


def covers(fitter, law):
    """Return 1 if the band holds the true contrast at all its times, as a p-value that accepts."""
    band = fitter.confidence_band()
    truth = (np.divide if fitter.contrast == "ratio" else np.subtract)(law.sf(band.index), LAWS["Equal"].sf(band.index))
    return float(((band["lower"] <= truth) & (truth <= band["upper"])).all())


def trial(rng, law, **design):
    rows = two_arms(rng, law, **design)
    difference = elsurv.TwoSampleSurvivalELFitter().fit(**rows)
    plain = elsurv.TwoSampleSurvivalELFitter(calibration="chi2").fit(**rows)
    ratio = elsurv.TwoSampleSurvivalELFitter("ratio").fit(**rows)
    tests = (
        difference.test(),
        difference.test(alternative="greater"),
        elsurv.TwoSampleHazardDiffELFitter().fit(**rows).test(),
    )
    return (
        rows["events"].sum(),
        *(covers(own, law) for own in (difference, plain, ratio)),
        *(own.p_value for own in tests),
    )


def late_trial(rng):
    """With late entry a band takes a second, so only the test is run."""
    rows = two_arms(rng, LAWS["Equal"], (60, 60), late=True)
    return rows["events"].sum(), elsurv.TwoSampleSurvivalELFitter().fit(**rows).test().p_value


CELLS = {
    f"{name}, {design['sizes'][0]} and {design['sizes'][1]}{more}": (partial(trial, law=LAWS[name], **design), 1000)
    for name, design, more in [
        ("Equal", {"sizes": (20, 20)}, ""),
        ("Equal", {"sizes": (40, 40)}, ""),
        ("Equal", {"sizes": (100, 100)}, ""),
        ("Equal", {"sizes": (30, 120)}, ""),
        ("Equal", {"sizes": (60, 60), "grid": 0.25}, ", tied"),
        ("Hazard ratio 0.6", {"sizes": (100, 100)}, ""),
        ("Crossing", {"sizes": (60, 60)}, ""),
    ]
}
METHODS = ["Band, difference", 'The same, `"chi2"`', "Band, ratio", "Maximal test", "One-sided", "Log-rank"]
LATE = {"Equal, 60 and 60, late entry": (late_trial, 1000)}
TABLES = {"two_curves": (METHODS, CELLS, acceptance), "two_curves_late": (["Maximal test"], LATE, acceptance)}

if __name__ == "__main__":
    write(TABLES)
