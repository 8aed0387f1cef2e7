"""The coverage study's results, as the manual's tables and figure."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from tests.calibration.study import CELLS, SIZES

DOCS = Path(__file__).parents[2] / "docs"
RESULTS = DOCS / "tables" / "coverage.csv"
KEYS = ["method", "scenario", "n"]
LOW, HIGH = 0.935, 0.965


def _markdown(header, rows):
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows]) + "\n"


def _span(values):
    values = 100 * values.dropna()
    return f"{values.min():.1f} to {values.max():.1f}" if len(values) else ""


def _targeted(table):
    """Mark the cells that have a target, and those that miss it."""
    resampled = table["method"].str.contains("bootstrap")
    targeted = table["events"] >= resampled.map({True: 5, False: 50})
    return targeted, targeted & ((table["coverage"] < LOW) | ((table["coverage"] > HIGH) & ~resampled))


def _overview(table):
    rows = []
    for method, cells in table.groupby("method", sort=False):
        targeted, missed = _targeted(cells)
        on_target = f"{(targeted & ~missed).sum()} of {targeted.sum()}"
        spans = [
            _span(cells.loc[part, column]) for part in (targeted, ~targeted) for column in ("coverage", "wald_coverage")
        ]
        rows.append([method, on_target, *spans])
    return _markdown(["Method", "On target", "Coverage there", "Wald", "With fewer events", "Wald"], rows)


def _details(table):
    def shown(cell, prefix):
        if pd.isna(cell[f"{prefix}coverage"]):
            return ["", ""]
        coverage, error, below, above = (100 * cell[prefix + name] for name in ("coverage", "error", "below", "above"))
        return [f"{coverage:.1f} ± {error:.1f} ({below:.1f}, {above:.1f})", f"{cell[prefix + 'width']:.3g}"]

    header = ["Scenario", "n", "Events", "Coverage", "Width", "Wald", "Width", "Refused", "Failed"]
    sections = []
    for method, cells in table.assign(missed=_targeted(table)[1]).groupby("method", sort=False):
        rows = []
        for _, cell in cells.iterrows():
            ours = shown(cell, "")
            ours[0] = f"**{ours[0]}**" if cell["missed"] else ours[0]
            counts = [cell["refused"] or "", cell["failed"] or ""]
            rows.append([cell["scenario"], cell["n"], f"{cell['events']:.1f}", *ours, *shown(cell, "wald_"), *counts])
        sections.append(f"### {method[0].upper()}{method[1:]}\n\n{_markdown(header, rows)}")
    return "\n".join(sections)


def _figure(table):
    figure = Figure(figsize=(12, 11), layout="constrained")
    defaults = table[~table["method"].str.contains("bootstrap")]
    for ax, (method, cells) in zip(
        figure.subplots(4, 4, sharex=True, sharey=True).flat, defaults.groupby("method", sort=False), strict=False
    ):
        resampled = table[table["method"] == f"{method}, bootstrap"]
        ax.axhspan(100 * LOW, 100 * HIGH, color="0.9")
        for rows, column, style, label in [
            (cells, "wald_coverage", "C1x", "Wald or log-log"),
            (cells, "coverage", "C0o", "elsurv"),
            (resampled, "coverage", "C2^", "elsurv, bootstrap"),
        ]:
            ax.plot(
                rows["events"],
                (100 * rows[column]).clip(lower=80),
                style,
                markersize=4,
                label=label,
                clip_on=rows.empty,
            )
        ax.set(title=method, xscale="log", xlim=(1, 1.3 * SIZES[-1]), ylim=(80, 100))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.supxlabel("mean number of events in the estimand's range")
    figure.supylabel("coverage of the 95% interval, % (drawn at 80 if lower)")
    return figure


def save(cells):
    """Merge new cells with those already published."""
    if RESULTS.exists():
        cells = pd.concat([cells, pd.read_csv(RESULTS).set_index(KEYS)])
    cells = cells[~cells.index.duplicated()]
    cells.loc[[cell for cell in CELLS if cell in cells.index]].to_csv(RESULTS, float_format="%.5g")


def publish():
    table = pd.read_csv(RESULTS)
    (DOCS / "tables" / "coverage_overview.md").write_text(_overview(table), "utf-8")
    (DOCS / "tables" / "coverage_cells.md").write_text(_details(table), "utf-8")
    _figure(table).savefig(DOCS / "figures" / "coverage.png", dpi=80)
