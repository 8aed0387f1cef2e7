"""Printed results, plots and progress bars. Import the public names from `elsurv`.

Every printed result is first laid out as a `Page`, which has a title, some facts, one table of text and some notes. All
the exports are made from that, so they agree. The plotting functions draw numbers that the fitters have computed, and
import matplotlib only when they are called. A length in points is in typographic points, of which an inch has 72.

Pages:

- `_page`: the `Page`, and its forms as text, HTML, Markdown and a frame. Start here.
- `_printer`: the base class that gives a result `print_summary` and the exports.
- `_result`: the result of a likelihood-ratio test.
- `_numbers` and `_footnotes`: the text of numbers, and of a page's footnotes.
- `_latex` and `_word`: the exports for paper. `_layout` fits the table to the width of the paper for both.

Plots:

- `_plots`: shared tools, and the plots of profiles, regions, curves and power.
- `_at_risk`: the table of numbers at risk beneath survival curves.
- `_forest`, `_paper` and `_residual_plots`: forest plots, probability paper, and Schoenfeld residuals.

`_progress` has the progress bar.
"""
