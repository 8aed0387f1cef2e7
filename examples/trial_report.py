"""The efficacy table and figures of the Veterans' Administration lung cancer trial.

Give a folder to write the page, in each format, and the figures. The Word file needs `elsurv[docx]`.
"""

import sys
from pathlib import Path

from matplotlib import pyplot as plt

from elsurv import compare_groups
from elsurv.datasets import load_veteran

df = load_veteran()
df["arm"] = df["trt"].map({1: "standard", 2: "test"})
df["age group"] = (df["age"] >= 65).map({False: "<65", True: "≥65"})

report = compare_groups(df, "time", "died", "arm", tau=100, times=[90], strata_col="celltype", covariates="karno")
subgroups = compare_groups(df, "time", "died", "arm", tau=90, by=["celltype", "age group"])
report.print_summary()

curves = report.plot(plt.subplots(layout="constrained")[1])
forest = subgroups.plot_forest(plt.subplots(figsize=(10, 4.5), layout="constrained")[1], measure="hazard_ratio")
if len(sys.argv) > 1:
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    (folder / "efficacy.tex").write_text(report.to_latex(), encoding="utf-8")
    (folder / "efficacy.html").write_text(report.to_html(), encoding="utf-8")
    report.to_docx(folder / "efficacy.docx")
    curves.figure.savefig(folder / "curves.png")
    forest.figure.savefig(folder / "forest.png")
else:
    plt.show()
