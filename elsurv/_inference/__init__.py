"""From a likelihood to an interval or a test. This is what all the families of methods share.

Every method supplies the likelihood-ratio statistic W(θ) = −2 log R(θ), which is twice the drop in the log-likelihood
when the parameter is held at θ. A confidence interval is the set of θ at which W is at most a threshold. By Wilks'
theorem that threshold is a χ² quantile, and small samples, sampling weights and clusters each need a correction to it.

What a family must supply:

- `model`: `Model`, the likelihood of a few named components. `coefficients` extends it for regressions.
- `curve`: `Curve`, an estimate with limits at every time.
- `batch`: `BatchModel`, the same model in many data sets at once, and `Spec`, which says what it is to estimate.

How W becomes a limit or a p-value:

- `calibration`: the reference distributions of W. Every threshold and p-value comes from one.
- `corrections`: the rule by which the default calibration chooses a small-sample correction.
- `design_effect` and `sampling`: the scaling of W for sampling weights and clusters.
- `exact`: Poisson and binomial bounds.
- `one_sided`: one-sided bounds and p-values.

What the nonparametric families share in preparing their data:

- `estimand`: reading and evaluating the user's estimands.
- `groups`: contrasts of groups, and the counts that summaries print.
- `rows`: the table of events, numbers at risk and values of g that a solver is given.
- `follow_up`: the rules for the end of follow-up, for gaps in it, and for a jump of 1.
- `unseen_events`: where to allow an event if none was observed.
"""
