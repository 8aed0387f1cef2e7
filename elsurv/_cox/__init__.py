"""Cox's proportional hazards model and the Fine–Gray model, with profile-likelihood limits.

A subject with covariates x has the hazard λ₀(t) exp(xβ), where the baseline hazard λ₀ is unspecified and may differ
between strata. The coefficients β maximise Cox's (1972) partial likelihood. A value of some coefficients is tested by
the likelihood-ratio statistic W = −2 log R, which is twice the fall in the log-likelihood when they are held at that
value and the others are estimated again. A confidence interval is the set of values whose W is at most a critical
value. Limits for predictions, such as survival, profile the baseline hazard as well as β. A standardised estimate is
the mean of such predictions over a population, and shares their solver. The model of Fine and Gray (1999) for one of
several competing causes has the same likelihood with larger risk sets, so it shares this code too.

Three shared tools appear throughout. `Segments` divides one long array into consecutive runs, such as the event times
of each stratum, and sums or searches all the runs at once. `after(t)` and `before(t)` move a time by its rounding
error, so that times which differ only by rounding count as tied. `Tables` holds the events and risk sets at each exit
time.

Each file builds on those above it.

The likelihood
    risk_sets.py              Who is at risk at each event, the methods for ties, and sums over risk sets.
    fine_gray_risk_sets.py    The risk sets in which a subject stays after a competing event.
    likelihood.py             The partial log-likelihood, its score and information, and Firth's penalty.
    profile.py                Its maximum, and the profile tests and limits of the coefficients.
One fitted model
    rows.py                   The settings of a model, and the step from the user's data to risk sets.
    outliers.py               The scale of a covariate that has outliers, and the refusal of extreme ones.
    leverage.py               The correction of a sandwich variance for subjects or clusters of high leverage.
    bartlett.py               The correction of a joint test for events of high leverage.
    modified_root.py          The correction of one coefficient's test and limits, in a fit that extrapolates.
    model.py                  The fit in the user's units, with robust variances and the small-sample corrections.
    effect_curve.py           The hazard ratio along one covariate.
    concordance.py            Harrell's concordance with weights, strata and late entry.
    checks.py                 The test of proportional hazards, residuals, and scores on new data.
Predictions and their limits
    population.py             The rows of covariates whose predictions are averaged. One prediction has one row.
    full_likelihood.py        The likelihood of β, the baseline hazards and the distribution of the covariates.
    interpolation.py          A grid that shortens the sums over all subjects and all times.
    row_risks.py              Each row's risk and its derivatives, with one cause or several.
    standardised_survival.py  The population's mean survival, as a function of the parameters.
    full_profile.py           The limits and tests of that mean, and of its contrasts.
    quantile_limits.py        The limits of a quantile, which invert those of survival.
    predictions.py            Hazards, survival, incidence, quantiles and restricted means at given covariates.
Standardised estimates
    exposure.py               Reads the user's frames, and sets the exposure to each of its levels.
    standardisation.py        A model with its population, and the standardised curves.
    marginal_model.py         One estimand at each level, with the differences or ratios.
Many models at once
    batch_solver.py           Newton's method on many small models in the same arrays.
    batch.py                  The batches behind `fit_many`, `screen`, the study report and the trial plans.
    bootstrap_samples.py      Samples that are simulated from a fitted model, and their likelihood ratios.
    bootstrap.py              The calibration of tests and limits by those samples.
The public classes
    marginal_result.py        `MarginalResult`.
    base_fitter.py            What the two fitters have in common.
    cox_fitter.py             `CoxPHELFitter`.
    fine_gray_fitter.py       `FineGrayELFitter`.
"""
