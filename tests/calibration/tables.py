"""Run the cells of small studies, and write their tables. A trial returns its events, then each method's value."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from elsurv.exceptions import NotEstimableError


def outcomes(name, trial, runs):
    found = []
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for run in range(runs):
            try:
                found.append(trial(np.random.default_rng([len(name), run])))
            except NotEstimableError:
                continue
    return pd.DataFrame(found)


def acceptance(p):
    return f"{100 * (p >= 0.05).mean():.1f}"


def line(name, trial, runs, describe):
    found = outcomes(name, trial, runs)
    cells = [name, str(len(found)), f"{found[0].mean():.0f}", *(describe(found[j]) for j in found.columns[1:])]
    return f"| {' | '.join(cells)} |"


def write(tables):
    """Each table has its methods, its cells' trials and runs, and what describes a method's values."""
    for table in sys.argv[1:] or tables:
        methods, cells, describe = tables[table]
        lines = [f"| Cell | Runs | Events | {' | '.join(methods)} |", "|---" * (3 + len(methods)) + "|"]
        jobs = (delayed(line)(name, *cell, describe) for name, cell in cells.items())
        for found in Parallel(-1, return_as="generator")(jobs):
            lines.append(found)
            print(found, flush=True)
        path = Path(__file__).parents[2] / "docs" / "tables" / f"coverage_{table}.md"
        path.write_text("\n".join(lines) + "\n", "utf-8")
