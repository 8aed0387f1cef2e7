"""Reading and checking the user's data, and counting its events and risk sets. Nothing here solves a likelihood.

Every fit starts in the same way. `read_sample` turns the user's columns into a `Sample`, which has one checked row for
each subject, or for each piece of a subject's follow-up. A nonparametric fit then calls `count`, which reduces the
sample to `Tables`: the number of events and the number at risk at each distinct time, for each group and stratum. Start
with those two files.

    sample.py          `Sample`, and the functions that read one
    tables.py          `Tables` and `Cells`, and `count`, which makes them

Reading the input:

    columns.py         One column of numbers or indicators, from any container; `InputTable`, a view of any frame
    labels.py          Groups, strata, clusters and causes, as integer codes
    bounds.py          The lower and upper bounds of interval-censored rows
    settings.py        Arguments that are not columns, such as `alpha`, and checks of size and collinearity
    functions.py       Calling the user's own function g(t)
    frames.py          The decorators that let `fit` take a frame and column names in place of columns
    calls.py           The arguments of a regression's `fit`, and the data of a fitted lifelines model
    features.py        The very wide table that `screen` reads a block at a time
    aggregate.py       The public `aggregate`, which reduces a large frame to its distinct rows
    input_warnings.py  Warnings about input that is valid but is probably a mistake

Covariates:

    design.py          `Design`, which codes covariates as a design matrix
    formula.py         Model formulas, through formulaic
    terms.py           The levels of each term of a model, for regression tables

Times and subjects:

    times.py           The tolerance within which two times are tied
    histories.py       Detecting which start–stop rows belong to one subject
    subjects.py        Counting subjects who may have several rows, and effective sample sizes
"""
