"""The coverage study's results, as the manual's tables."""

from pathlib import Path

import pandas as pd

from tests.calibration.methods import DEFAULT, FAMILIES, IGNORED, SMALL, WALD
from tests.calibration.study import CELLS, KEYS

TABLES = Path(__file__).parents[2] / "docs" / "tables"
RESULTS = TABLES / "coverage.csv"
LOW, HIGH = 93.5, 96.5
JOINT = ("Combined", "k-sample", "Three groups")
"""Their tests have no sides."""


def _markdown(header, rows):
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows]) + "\n"


def _span(values):
    return (
        ""
        if not len(values)
        else f"{values.min():.1f}"
        if len(values) == 1
        else f"{values.min():.1f} to {values.max():.1f}"
    )


def _overview(table):
    """Make a table of the families that have a small-sample form, and one of the rest."""
    calibrated, others = [], []
    for family, cells in table.groupby("family", sort=False):
        own = {setting: rows["coverage"] for setting, rows in cells.groupby("setting")}
        spans = {setting: _span(values) for setting, values in own.items()}
        if SMALL in own:
            small = cells[cells["setting"] == SMALL]
            tail = "" if family.startswith(JOINT) else f"{small[['too_high', 'too_low']].max(axis=None):.1f}"
            within = f"{own[SMALL].round(1).between(LOW, HIGH).sum()} of {len(small)}"
            calibrated.append([family, spans[DEFAULT], spans[SMALL], spans.get(WALD, ""), within, tail])
        else:
            beside = "; ".join(
                f"{'unadjusted' if 'Adjusted' in family and name == IGNORED else name}: {span}"
                for name, span in spans.items()
                if name != DEFAULT
            )
            others.append([family, spans.get(DEFAULT, ""), beside])
    header = [
        "Interval or test",
        "Default",
        "Small-sample",
        "Best Wald",
        "Small-sample cells within 93.5 to 96.5",
        "Its worst one-sided error",
    ]
    return _markdown(header, calibrated), _markdown(["Interval or test", "Coverage", "Beside it"], others)


def _rank_tests(table):
    cells = table[table["family"].str.contains("og-rank|rank test") & (table["scenario"] != "crossing hazards")]
    worst = cells.groupby(["family", "setting"], sort=False)["rare"].max().unstack().loc[cells["family"].unique()]
    rows = [
        [family, *("" if pd.isna(value) else f"{value:.2f}" for value in row)]
        for family, row in worst[[DEFAULT, SMALL, WALD]].iterrows()
    ]
    return _markdown(["Test", "Default", "Small-sample", "Classical"], rows)


def _details(table):
    sections = []
    for family, cells in table.groupby("family", sort=False):
        rows = []
        for (scenario, sizes), own in cells.groupby(["scenario", "sizes"], sort=False):
            sides = "" if family.startswith(JOINT) else " ({0.too_high:.1f}, {0.too_low:.1f})"
            shown = [("{0.coverage:.1f}" + sides).format(cell) for cell in own.itertuples()]
            first = own.iloc[0]
            rows.append(
                [
                    scenario,
                    sizes.replace(" ", ", "),
                    f"{first['events']:.1f}",
                    *shown,
                    *[""] * (cells["setting"].nunique() - len(shown)),
                    first["runs"],
                    first["refused"] or "",
                    first["failed"] or "",
                ]
            )
        header = ["Scenario", "Sizes", "Events", *cells["setting"].unique(), "Samples", "Refused", "Failed"]
        sections.append(f"### {family}\n\n{_markdown(header, rows)}")
    return "\n".join(sections)


def save(rows):
    """Merge new cells with those already published."""
    table = pd.DataFrame(rows)
    if RESULTS.exists():
        table = pd.concat([table, pd.read_csv(RESULTS, dtype={"sizes": str})]).drop_duplicates(KEYS)
    order = {(family, scenario, " ".join(map(str, sizes))): i for i, (family, scenario, sizes) in enumerate(CELLS)}
    table["order"] = [order.get(tuple(cell)) for cell in table[KEYS[:3]].to_numpy()]
    table = table[table["family"].isin(FAMILIES)].dropna(subset="order").sort_values("order", kind="stable")
    table.drop(columns="order").to_csv(RESULTS, index=False, float_format="%.5g")


def publish():
    table = pd.read_csv(RESULTS, dtype={"sizes": str})
    texts = [*_overview(table), _rank_tests(table), _details(table)]
    for name, text in zip(("overview", "designs", "rank_tests", "cells"), texts, strict=True):
        (TABLES / f"coverage_{name}.md").write_text(text, "utf-8")
