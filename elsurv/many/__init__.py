"""Many fits of one fitter: `fit_many` and `screen`. Import both from `elsurv`.

Each fit has its own *data set*, which is a segment of a frame in `fit_many`, and the outcome with one feature in
`screen`. Where the fitter allows it, many data sets are solved together as a *batch*, which is far faster than a loop
and gives the same numbers. The rest are fitted one at a time. A data set that cannot support the fit is *refused*: it
gets NaN and a note of the reason, and the others go on. See docs/many.md.

- `_fit_many` and `_screen`: the two public functions.
- `_fits`: runs the fits, in batches or singly, on any number of workers, and keeps their notes.
  The simulation of power uses it too.
- `_results`: collects the estimate, limits and p-value of each term from those fits.
"""
