"""`fit_many` and `screen` against loops of single fits, on awkward data: python -m tests.many.loops [START] STOP"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, parallel_config
from sklearn.base import clone

import elsurv
from elsurv._inference.estimand import is_built_in
from elsurv.exceptions import NotConverged, UnsupportedError
from tests import agreement, properties
from tests.agreement import pick

NUMBERS = ["estimate", "lower", "upper", "p"]
NAMED = properties.COLUMN_ARGUMENTS | {"groups": "group_col"}
BATCHED = ["hazard", "hazard difference", "mean", "two means", "k samples", "quantile", "two quantiles", "cox"]
FAMILIES = [*BATCHED, *BATCHED, "roc", "adjusted", "parametric", "rank", "cause-specific", "fine-gray"]
SCREENED = ["cox", "hazard difference", "cox", "two means", "two quantiles", "cox", "roc", "adjusted", "parametric"]
SCREENED += ["cause-specific", "fine-gray"]


def draw_case(rng, family):
    fitter, rows = agreement.FAMILIES[family](rng, {"calibration": pick(rng, "chi2", "small_sample")})
    if "landmark" in fitter.get_params() and rng.random() < 0.2:
        fitter.set_params(landmark=0.5 * float(np.quantile(rows["durations"], 0.3)))
    if family == "cox":
        fitter.set_params(firth=False)
    return fitter.set_params(alpha=pick(rng, 0.05, 0.2)), rows


def single(fitter, null, **columns):
    """Return each term's numbers, or nothing if the fit is refused."""
    try:
        fitted = clone(fitter).fit(**columns)
        table = fitted.interval()
        return {
            name: [*row, np.nan if null(name) is None else fitted.test({name: null(name)}).p_value]
            for name, row in zip(table.index, table.to_numpy(), strict=True)
        }
    except (ValueError, NotConverged):
        return {}


def compare(name, found, expected):
    """Yield what is wrong with one row of a result."""
    if expected is None:
        if found[NUMBERS].notna().any() or not found["note"]:
            yield f"{name} should have no result, and a reason"
    elif properties.differs(found[NUMBERS[:3]], expected[:3]) or properties.differs(found["p"], expected[3]):
        yield f"{name} is {found[NUMBERS].tolist()}, and alone {expected}. {found['note']}"


def fit_many_faults(rng, family):
    fitter, rows = draw_case(rng, family)
    covariates = {f"x{j}": column for j, column in enumerate(rows.pop("X").T)} if "X" in rows else {}
    whole = pd.DataFrame({name: value for name, value in rows.items() if properties.is_column(value)} | covariates)
    sizes = [len(whole), 1, 3, 2 * len(whole), 120][: 5 if family in BATCHED else 3]
    parts = [whole.sample(size, replace=True, random_state=rng) for size in sizes]
    parts[-1] = parts[-1].assign(durations=parts[-1]["durations"] * rng.uniform(1, 1.5, sizes[-1]))
    df = pd.concat([whole, *parts], keys=range(len(parts) + 1), names=["part"]).reset_index(0)
    df = df.sample(frac=1, random_state=rng).reset_index(drop=True)

    theta = pick(rng, None, 0.4) if family != "parametric" else None
    no_effect = {"roc": vars(fitter).get("false_positive_rate"), "hazard": None, "mean": None, "quantile": None}
    default = no_effect.get(family, float(vars(fitter).get("contrast") == "ratio"))
    options = {argument: name for name, argument in NAMED.items() if name in rows} | {"robust": "robust" in rows}
    if covariates:
        options |= {"covariates": [*covariates]} if family == "adjusted" else {"formula": " + ".join(covariates)}
    with parallel_config(backend="threading", n_jobs=1 + len(df) % 2):
        table = elsurv.fit_many(fitter, df, "durations", "events", by="part", theta=theta, **options)

    def null(name):
        return None if name in ("Intercept", "sigma") else default if theta is None else theta

    kept = df[(df.get("weights", 1) > 0) & (df["durations"] > (fitter.get_params().get("landmark") or -1))]
    more = {"reference": kept["groups"].min()} if "groups" in rows else {}
    for part, segment in df.groupby("part"):
        columns = dict(segment.drop(columns=["part", *covariates]).items()) | (
            {"X": segment[[*covariates]]} if covariates else {}
        )
        columns |= more | ({"robust": True} if "robust" in rows else {})
        expected = single(fitter, null, **columns)
        if not expected and isinstance(estimands := vars(fitter).get("estimand"), list):
            for estimand in estimands if all(map(is_built_in, estimands)) else []:
                suffix = f": {estimand}" if isinstance(fitter, elsurv.KSampleELFitter) else None
                alone = single(clone(fitter).set_params(estimand=estimand), null, **columns)
                expected |= {f"{name}{suffix}" if suffix else name: row for name, row in alone.items()}
        found = table[table["part"] == part].set_index("term")
        if expected.keys() - set(found.index):
            yield f"part {part} lacks a term"
        for name, row in found.iterrows():
            yield from compare(f"part {part}, {name}", row, expected.get(name))


def screen_faults(rng, family):
    fitter, rows = draw_case(rng, family)
    if isinstance(vars(fitter).get("estimand"), list):
        fitter.set_params(estimand=fitter.estimand[0])
    n = properties.size(rows) * pick(rng, 1, 4)
    rows = properties.take(rows, rng.integers(properties.size(rows), size=n))
    outcome = {name: pd.Series(rows[name]) for name in ("durations", "events", "strata") if name in rows}
    if "X" in rows and (family == "adjusted" or rng.random() < 0.5):
        outcome["X"] = pd.DataFrame(rows["X"] + pick(rng, 0, 0.1) * rng.normal(size=rows["X"].shape))
    kinds = [rng.normal(size=n), rng.integers(2, size=n), rng.poisson(0.7, n), rng.random(n) < 0.1, rows["durations"]]
    features = pd.DataFrame(np.column_stack(kinds * 2 if family in BATCHED else kinds[:2]) * 1.0)
    features = features.mask((rng.random(features.shape) < 0.2) & (features.columns % 2 == 1))
    with parallel_config(backend="threading", n_jobs=1 + len(features) % 2):
        table = elsurv.screen(fitter, features=features, **outcome)

    null = vars(fitter).get("false_positive_rate", float(vars(fitter).get("contrast") == "ratio"))
    for name, column in features.items():
        given = {key: value[column.notna()] for key, value in outcome.items()}
        x = column.dropna().rename("x")
        if family in ("cox", "parametric", "cause-specific", "fine-gray"):
            given["X"] = pd.concat([x, given.get("X")], axis=1)
        else:
            given["groups"] = x if x.nunique() == 2 else x > x.median()
        expected = single(fitter, lambda term: null if term == "x" or "groups" in given else None, **given)  # noqa: B023
        yield from compare(f"column {name}", table.loc[name], expected.get("x", next(iter(expected.values()), None)))


def faults(seed):
    """Return what is wrong with the results of a seed's data sets, or None if the whole call is refused."""
    rng = np.random.default_rng([seed, 2])
    check, families = (screen_faults, SCREENED) if seed % 3 == 2 else (fit_many_faults, FAMILIES)
    family = families[seed // 3 % len(families)]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", properties.StatisticalWarning)
        try:
            return properties.refusing(lambda: [f"{family}: {fault}" for fault in check(rng, family)])
        except (properties.Refused, UnsupportedError):
            return None


if __name__ == "__main__":
    seeds = range(*map(int, sys.argv[1:] or ["3000"]))
    results = dict(zip(seeds, Parallel(-1)(map(delayed(faults), seeds)), strict=True))
    print(*(f"{seed} {found[0]:.250}" for seed, found in results.items() if found), sep="\n")
    failed = sum(map(bool, results.values()))
    print(f"{len(seeds)} seeds, {list(results.values()).count(None)} refused, {failed} failed")
