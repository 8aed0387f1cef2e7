"""How far the regression limits fall short of a fine grid: python -m tests.calibration.profile_accuracy"""

from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from elsurv import BuckleyJamesELTest, CaseWeightedELTest, RankRegELTest
from tests.aft.support import censored_responses, fitted
from tests.support import C95

CASES = {
    "Buckley–James, two covariates": (BuckleyJamesELTest(), 12),
    "Gehan, two covariates": (RankRegELTest(), 12),
    "Log-rank, two covariates": (RankRegELTest("logrank"), 12),
    "Median, two covariates and the intercept": (CaseWeightedELTest(0.5), 12),
}


def shortfalls(fitter, seed):
    """Scan outward from each limit in steps of 0.2% of the width, over a grid of the other coefficients."""
    fitter = fitted(fitter, *censored_responses(seed, [50, 150][seed % 2]))
    model, table = fitter._model, fitter.interval().to_numpy()
    width, size, found = table[:, 2] - table[:, 1], len(table), []
    for j in range(size)[-2:]:
        for side in (-1, 1):
            beyond = np.arange(0.002, 0.1, 0.002 if size == 2 else 0.006)
            axes = [table[i, 0] + width[i] * np.linspace(-0.7, 0.7, 201 if size == 2 else 41) for i in range(size)]
            axes[j] = table[j, 1 + (side > 0)] + side * width[j] * beyond
            points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
            with np.errstate(all="ignore"):
                statistics = model.equation.evaluate(np.linalg.solve(model.to_user, points.reshape(-1, size).T).T)[0]
            accepted = np.moveaxis(statistics.reshape(points.shape[:-1]) <= C95, j, 0).reshape(len(beyond), -1)
            found.append(100 * beyond[accepted.any(axis=1)].max(initial=0))
    return found


if __name__ == "__main__":
    lines = ["| Model, n = 50 and 150 | Limits | Short by over 1% | Largest shortfall |", "|---|---|---|---|"]
    for name, (fitter, seeds) in CASES.items():
        found = np.ravel(Parallel(-1)(delayed(shortfalls)(fitter, seed) for seed in range(seeds)))
        lines.append(f"| {name} | {len(found)} | {(found > 1).sum()} | {found.max():.1f}% |")
        print(lines[-1], flush=True)
    (Path(__file__).parents[2] / "docs" / "tables" / "profile_accuracy.md").write_text("\n".join(lines) + "\n", "utf-8")
