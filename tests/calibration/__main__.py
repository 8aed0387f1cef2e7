"""Run the coverage study: python -m tests.calibration [--only TEXT] [--runs N] [--jobs N] [--publish]"""

import argparse
import re

import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from tests.calibration.publish import publish, save
from tests.calibration.study import CELLS, run_cell

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Measure how often each 95% interval covers the truth.")
    parser.add_argument(
        "--only", default="", help="run the cells whose 'family/scenario/sizes/' matches this regular expression"
    )
    parser.add_argument("--runs", type=int, help="runs a cell (the default is the family's own)")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--publish", action="store_true", help="replace these cells in the manual's tables")
    options = parser.parse_args()
    cells = [cell for cell in CELLS if re.search(options.only, "{}/{}/{}/".format(*cell))]
    results = Parallel(options.jobs, return_as="generator")(delayed(run_cell)(*cell, options.runs) for cell in cells)
    rows = []
    for cell in tqdm(results, total=len(cells), unit="cell"):
        rows += cell
        if options.publish:  # Each cell is saved as it comes, so that an interrupted study loses little.
            save(cell)
    print(pd.DataFrame(rows).round(1).to_string(index=False))
    if options.publish:
        publish()
