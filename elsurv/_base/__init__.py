"""The base classes of the fitters. They turn a fitted model into labelled results, and hold no mathematics.

    BaseFitter                 settings, the fitted state, printing and pickling
    ├── ParameterFitter        a parameter with a few components: interval, test, profile, summary and plot
    │   ├── BatchFitter        the same, for a model that can be fitted to many data sets at once
    │   └── RegressionFitter   the same, with terms, contrasts and a report for a journal
    └── PointwiseFitter        an estimate over time, with limits at each time
        └── CurveFitter        the same for one sample, with lifelines' attributes and plots

- `base_fitter`, `parameter_fitter`, `regression_fitter` and `curve_fitter`: those classes.
- `inference`: the tests, profiles and one-sided limits of any `Model`, which both branches use.
- `regression_report`: the journal page of a regression.
- `row_labels`: the labels of predictions at given covariates.
"""
