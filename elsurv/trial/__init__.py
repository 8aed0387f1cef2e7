"""The study report of `compare_groups`, and in `_planning` the plans for a trial.

The report compares two or more arms on several measures, such as the median, the restricted mean and the hazard ratio.
Each result is one row: an estimate, its likelihood-ratio interval and a p-value. The rows are not computed by calling
the public fitters. They are built from the same specifications and models as the fitters use, so that the numbers are
the fitters' own, and yet a row can be solved for a whole batch of subgroups at once. Only the survival plot calls
public fitters. If the data cannot support a row, that row alone is refused, and the reason becomes its note.

Reading the input
    `_compare.py`            The function `compare_groups`, which reads the data and runs the analysis.
    `_settings.py`           The measures, and the checked settings of a report.
    `_subgroup_batch.py`     The data of a batch of subgroups, with their totals and risk sets.

Computing the rows
    `_rows.py`               A row, a row in a batch of subgroups, and the base class of the builders of rows.
    `_exposure_rows.py`      Counts, follow-up, person-time and event rates.
    `_curve_rows.py`         Quantiles, survival, incidence, restricted means and the maximal test.
    `_hazard_rows.py`        Rank tests and hazard ratios.
    `_standardised_rows.py`  The rows that are adjusted by standardising a Cox model.
    `_analysis.py`           Sends each measure to its builder.
    `_common_value.py`       The tests that subgroups have the same effect, and that arms have the same quantile.

Showing the results
    `_report.py`             The public class `GroupComparison`.
    `_study.py`              The data, settings and results from which every page and plot is made.
    `_table.py`              The rows as a table of text.
    `_page_text.py`          The facts above a table, and the legend beneath it.
    `_survival_plot.py`      The arms' curves, over the numbers at risk.
    `_subgroup_lines.py`     One contrast in every subgroup, with its interaction tests.
    `_subgroup_table.py`     Those lines as a page.
    `_forest_plot.py`        Those lines as a forest plot.
"""
