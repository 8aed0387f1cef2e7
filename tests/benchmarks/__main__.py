"""Time elsurv beside its peers: python -m tests.benchmarks [GROUP ...] [--publish]"""

import argparse
import warnings
from pathlib import Path

from tests.benchmarks import cases, corrections, designs, many, planning

GROUPS = many.GROUPS | cases.GROUPS | designs.GROUPS | planning.GROUPS | corrections.GROUPS
HEADERS = corrections.HEADERS | many.HEADERS
"""The headings of the groups whose rows are not times, and so come as text."""

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Time elsurv beside its peers, and print the ratios.")
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)} (default all)")
    parser.add_argument("--publish", action="store_true", help="write the tables of the manual's speed page")
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"there is no group {unknown.pop()!r}")
    warnings.simplefilter("ignore")
    for name in options.groups or GROUPS:
        header = HEADERS.get(name, ("Job", "Time", "Comparison"))
        lines = [f"| {' | '.join(header)} |", "|---" * len(header) + "|"]
        print("", *lines, sep="\n")
        for row in GROUPS[name]():
            lines.append(f"| {' | '.join(row if name in HEADERS else row.cells())} |")
            print(lines[-1], flush=True)
        if options.publish:
            table = Path(__file__).parents[2] / "docs" / "tables" / f"speed_{name}.md"
            table.write_text("\n".join(lines) + "\n", encoding="utf-8")
