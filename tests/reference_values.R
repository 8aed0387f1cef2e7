# Prints the values that the tests take from R, each under the name of the test that holds it.
#
# Run it from the top of the repository:
#
#     Rscript tests/reference_values.R
#
# The tests hold the values from survival 3.5-3, cmprsk 2.2-11, km.ci 0.5-6, kmc 0.4-2 and rpact 3.3.4.

library(survival)

heading <- function(file, test) cat("\n== tests/", file, "::", test, "\n", sep = "")
show <- function(label, values) cat(label, ": ", paste(sprintf("%.12g", values), collapse = ", "), "\n", sep = "")

errors <- function(fit) sqrt(diag(vcov(fit)))
likelihood_ratio <- function(fit) 2 * diff(fit$loglik)

# Returns the two values, within `reach` of the estimate, at which a statistic meets the 95% threshold.
limits <- function(statistic, estimate, reach) {
  excess <- function(theta) statistic(theta) - qchisq(0.95, 1)
  c(
    uniroot(excess, c(estimate - reach, estimate), tol = 1e-11)$root,
    uniroot(excess, c(estimate, estimate + reach), tol = 1e-11)$root
  )
}


# The data -------------------------------------------------------------------------------------------------------------

bundled <- function(name) read.csv(file.path("elsurv", "datasets", paste0(name, ".csv")), stringsAsFactors = TRUE)
genfan <- bundled("genfan")
imotor <- bundled("imotor")
mgus2 <- bundled("mgus2")
pbc <- bundled("pbc")
veteran <- bundled("veteran")

# Beside an id, these are the made-up weights, counts, clusters and entry times of `veteran_design` in tests/support.py.
i <- seq_len(nrow(veteran)) - 1
veteran$id <- i
veteran$w <- 1 + i %% 5 / 2
veteran$n <- 1 + i %% 3
veteran$site <- i %% 23
veteran$start <- floor(veteran$time * (i %% 3) / 4)

# elsurv takes a count as that many rows, which differs from a weight in Efron's handling of ties.
repeated <- veteran[rep(seq_len(nrow(veteran)), veteran$n), ]

mgus2$id <- seq_len(nrow(mgus2))
mgus2$state <- factor(mgus2$cause, 0:2, c("censored", "progression", "death"))


# Hazards and means ----------------------------------------------------------------------------------------------------

by_five_years <- function(t) as.numeric(t <= 1826.25)

heading("mean/test_reference.py", "test_five_year_risk_in_pbc_matches_kmc_and_km_ci")
curve <- survfit(Surv(time, died) ~ 1, pbc)
last <- max(which(curve$time <= 1826.25 & curve$n.event > 0))
band <- km.ci::km.ci(curve, method = "grunkemeier")
show("km.ci", 1 - c(band$upper[last], band$lower[last]))
kmc_statistic <- function(risk) {
  kmc::kmc.solve(pbc$time, pbc$died, list(function(t) by_five_years(t) - risk))[["-2LLR"]]
}
show("kmc", limits(kmc_statistic, 1 - curve$surv[last], 0.07))


# Curves ---------------------------------------------------------------------------------------------------------------

heading("curves/test_interface.py", "test_a_curves_attributes_are_lifelines_own")
show("cumulative hazard at 30 and 100", summary(survfit(Surv(time, died) ~ 1, veteran), times = c(30, 100))$cumhaz)

heading("curves/test_weights_and_clusters.py", "test_a_curve_has_rs_robust_error")
curve <- survfit(Surv(start, time, died) ~ 1, veteran, weights = w, cluster = site, robust = TRUE)
at <- summary(curve, times = c(30, 100))
show("survival at 30 and 100", at$surv)
show("errors", at$std.err)

heading("curves/test_weights_and_clusters.py", "test_an_incidence_curve_has_rs_error")
weightings <- list(unweighted = rep(1, nrow(mgus2)), weighted = 1 + (mgus2$id - 1) %% 5 / 2)
for (name in names(weightings)) {
  curve <- survfit(Surv(time, state) ~ 1, mgus2, weights = weightings[[name]], id = id)
  at <- summary(curve, times = c(60, 240))
  column <- match("progression", curve$states)
  show(paste(name, "incidence at 60 and 240"), at$pstate[, column])
  show(paste(name, "errors"), at$std.err[, column])
}


# Several groups -------------------------------------------------------------------------------------------------------

heading("common/test_k_sample.py", "test_rank_scores_and_classical_tests_are_rs")
ranks <- survdiff(Surv(time, died) ~ celltype, veteran)
show("observed", ranks$obs)
show("expected", ranks$exp)
show("log-rank statistic", ranks$chisq)
show("stratified Peto statistic", survdiff(Surv(time, died) ~ celltype + strata(trt), veteran, rho = 1)$chisq)

heading("common/test_k_sample.py", "test_coefficients_that_do_not_sum_to_0_have_no_default_test")
curve <- survfit(Surv(time, died) ~ 1, veteran, subset = trt == 1)
show("restricted mean to 200", summary(curve, rmean = 200)$table[["rmean"]])

heading("common/test_k_sample.py", "test_the_classical_test_is_rs_robust_score_test")
show("statistic", coxph(Surv(time, died) ~ celltype, veteran, cluster = site, ties = "breslow")$rscore)


# The Cox model --------------------------------------------------------------------------------------------------------

heading("cox/test_reference.py", "test_against_r")
plain <- Surv(time, died) ~ karno + trt
stratified <- Surv(start, time, died) ~ karno + trt + strata(celltype)
designs <- list(
  "efron" = coxph(plain, veteran),
  "breslow" = coxph(plain, veteran, ties = "breslow"),
  "strata and entry" = coxph(stratified, veteran),
  "landmark" = coxph(plain, veteran, subset = time > 30),
  "counts" = coxph(plain, repeated),
  "fractions" = coxph(plain, veteran, weights = w, robust = FALSE),
  "robust" = coxph(plain, veteran, weights = w, robust = TRUE),
  "clusters" = coxph(plain, veteran, cluster = site),
  "everything" = coxph(stratified, veteran, weights = w, cluster = site, ties = "breslow")
)
for (name in names(designs)) {
  show(paste0(name, ", coefficients"), coef(designs[[name]]))
  show(paste0(name, ", errors"), errors(designs[[name]]))
  show(paste0(name, ", log-likelihoods"), designs[[name]]$loglik)
}

heading("cox/test_checks.py", "test_proportional_hazards_against_cox_zph")
by_arm <- Surv(start, time, died) ~ karno + celltype + strata(trt)
fits <- list(plain = coxph(Surv(time, died) ~ karno + celltype + trt, veteran), stratified = coxph(by_arm, repeated))
for (transform in c("km", "rank", "log", "identity")) {
  for (name in names(fits)) {
    show(paste0(transform, ", ", name), cox.zph(fits[[name]], transform)$table[, "chisq"])
  }
}

heading("cox/test_checks.py", "test_breslows_ties_and_a_new_origin_of_time")
show("statistics", cox.zph(coxph(by_arm, repeated, ties = "breslow"))$table[, "chisq"])

heading("cox/test_checks.py", "test_residuals_and_scores_against_r_with_strata_entry_and_weights")
fit <- coxph(Surv(start, time, died) ~ karno + age + strata(trt), veteran, weights = w, cluster = id)
rows <- c(0, 1, 9, 99) + 1
show("martingale", residuals(fit, "martingale")[rows])
show("deviance", residuals(fit, "deviance")[rows])
show("score of karno", residuals(fit, "score")[rows, 1])
show("delta beta of karno", residuals(fit, "dfbeta")[rows, 1])
show("sums of squared Schoenfeld residuals", colSums(residuals(fit, "schoenfeld")^2))
show("concordance", concordance(fit)$concordance)
show("log-likelihood", fit$loglik[2])

heading("cox/test_checks.py", "test_plain_and_stratified_values_against_r")
fit <- coxph(Surv(time, died) ~ karno + age, veteran)
# R adds the coefficients to its scaled residuals, and lifelines and elsurv do not.
scaled <- sweep(residuals(fit, "scaledsch"), 2, coef(fit))
show("sums of squared scaled Schoenfeld residuals", colSums(scaled^2))
show("concordance", concordance(fit)$concordance)
fit <- coxph(Surv(time, died) ~ karno + age + strata(celltype), veteran)
show("stratified concordance", concordance(fit)$concordance)

heading("cox/test_predictions.py", "test_against_r_with_strata_and_entry")
fit <- coxph(stratified, veteran, ties = "breslow")
patient <- data.frame(karno = 70, trt = 1, celltype = "large")
curve <- survfit(fit, patient)
at <- summary(curve, times = c(50, 150, 300))
show("survival at 50, 150 and 300", at$surv)
show("errors", at$std.err)
show("restricted mean to 200", summary(curve, rmean = 200)$table[["rmean"]])
later <- survfit(fit, patient, start.time = 100)
show("survival at 150 and 300, from 100", summary(later, times = c(150, 300))$surv)
show("medians, from 0 and from 100", c(summary(curve)$table[["median"]], summary(later)$table[["median"]]))

heading("cox/test_competing_risks.py", "test_fine_gray_against_r")
expanded <- finegray(Surv(time, state) ~ age + male + id, mgus2, etype = "progression")
fit <- coxph(Surv(fgstart, fgstop, fgstatus) ~ age + male, expanded, weights = fgwt, cluster = id)
show("coefficients", coef(fit))
show("errors", errors(fit))
curve <- survfit(fit, data.frame(age = 70, male = 1))
show("incidence at 120 and 240", 1 - summary(curve, times = c(120, 240))$surv)
expanded <- finegray(Surv(time, state) ~ age + male + id + strata(male), mgus2, etype = "death")
fit <- coxph(Surv(fgstart, fgstop, fgstatus) ~ age + strata(male), expanded, weights = fgwt, cluster = id)
show("death by sex, coefficient and error", c(coef(fit), errors(fit)))

heading("common/test_terms.py", "test_cox_terms_and_contrast_against_r")
fit <- coxph(Surv(time, died) ~ karno + celltype + trt, veteran)
show("statistics", drop1(fit, test = "Chisq")$LRT[-1])
# With small cells as the reference, the contrast is the coefficient of large cells, which an offset holds fixed.
contrast_statistic <- function(theta) {
  held <- coxph(
    Surv(time, died) ~ karno + trt + I(celltype == "adeno") + I(celltype == "squamous") +
      offset(theta * (celltype == "large")),
    veteran
  )
  2 * (fit$loglik[2] - held$loglik[2])
}
estimate <- coef(fit)[["celltypelarge"]] - coef(fit)[["celltypesmallcell"]]
show("large minus small cells, with its limits", c(estimate, limits(contrast_statistic, estimate, 1)))

heading("many/test_screen.py", "test_cox_coefficients_are_rs_and_q_is_benjamini_and_hochbergs")
fits <- lapply(veteran[c("age", "karno", "trt")], function(x) coxph(Surv(time, died) ~ x, veteran))
p <- pchisq(sapply(fits, likelihood_ratio), 1, lower.tail = FALSE)
show("coefficients", sapply(fits, coef))
show("p", p)
show("q", p.adjust(p, "BH"))


# Parametric models ----------------------------------------------------------------------------------------------------

heading("parametric/test_reference.py", "test_every_name_has_rs_value")
for (distribution in c("weibull", "lognormal", "loglogistic", "exponential")) {
  fit <- survreg(Surv(hours, failed) ~ 1, genfan, dist = distribution)
  show(paste0(distribution, ", intercept, sigma and log-likelihood"), c(coef(fit), fit$scale, fit$loglik[2]))
}

heading("parametric/test_reference.py", "test_covariates_against_r")
fit <- survreg(Surv(time, died) ~ karno + trt, veteran)
show("coefficients and sigma", c(coef(fit), fit$scale))
show("log-likelihoods", fit$loglik)
show("lower quartile and median", predict(fit, data.frame(karno = 70, trt = 1), type = "quantile", p = c(0.25, 0.5)))

heading("parametric/test_engineering.py", "test_arrhenius_and_the_acceleration_factor")
fit <- survreg(Surv(time, event) ~ I(11604.518 / (temp + 273.15)), imotor, dist = "lognormal")
show("activation energy", coef(fit)[2])


# The trial report -----------------------------------------------------------------------------------------------------

heading("trial/test_report.py", "test_the_hazard_ratio_and_the_classical_test_are_rs")
fits <- list(
  "two arms" = coxph(Surv(time, died) ~ trt, veteran),
  "stratified" = coxph(Surv(time, died) ~ trt + strata(celltype), veteran),
  "four arms" = coxph(Surv(time, died) ~ celltype, veteran)
)
for (name in names(fits)) {
  show(paste0(name, ", coefficients and log-likelihoods"), c(coef(fits[[name]]), fits[[name]]$loglik))
}
show("stratified log-rank statistic", survdiff(Surv(time, died) ~ trt + strata(celltype), veteran)$chisq)
show("four arms, log-rank statistic", survdiff(Surv(time, died) ~ celltype, veteran)$chisq)

heading("trial/test_protocol.py", "test_measures_are_picked_and_ordered_and_titled")
show("quartiles of each arm", quantile(survfit(Surv(time, died) ~ trt, veteran), c(0.25, 0.75))$quantile)

heading("trial/test_protocol.py", "test_cox_rows_against_r")
pieces <- survSplit(Surv(time, died) ~ trt + celltype, veteran, cut = c(52, 200), episode = "period")
treated_in <- (pieces$trt - 1) * outer(pieces$period, 1:3, "==")
fit <- coxph(Surv(tstart, time, died) ~ treated_in + strata(celltype), pieces, ties = "breslow")
show("log hazard ratios by period", coef(fit))
fit <- coxph(Surv(time, died) ~ trt + karno + celltype, veteran)
show("adjusted log hazard ratio and its statistic", c(coef(fit)[["trt"]], drop1(fit, test = "Chisq")["trt", "LRT"]))
proportional_p <- function(fit) cox.zph(fit)$table["GLOBAL", "p"]
show("p for proportional hazards, four arms and stratified", sapply(fits[c("four arms", "stratified")], proportional_p))

heading("trial/test_protocol.py", "test_a_cause_adds_fine_and_grays_ratio")
untied <- mgus2$time + mgus2$id %% 997 / 1000 + mgus2$id / 1e7
for (columns in list("male", c("male", "age"))) {
  fit <- cmprsk::crr(untied, mgus2$cause, mgus2[columns], cengroup = mgus2$male, gtol = 1e-12, maxiter = 50)
  show(paste("coefficient of male in", paste(columns, collapse = " + ")), fit$coef[1])
}
show("median follow-up", summary(survfit(Surv(time, cause == 0) ~ male, mgus2))$table[, "median"])

heading("trial/test_protocol.py", "test_rates_have_poissons_likelihood")
rates <- function(formula) glm(formula, poisson, veteran, offset = log(time), control = list(epsilon = 1e-12))
drop_in_deviance <- function(fit) fit$null.deviance - fit$deviance
fit <- rates(died ~ trt)
show("rate ratio and its statistic", c(exp(coef(fit)[["trt"]]), drop_in_deviance(fit)))
show("four arms, statistic", drop_in_deviance(rates(died ~ celltype)))

heading("trial/test_protocol.py", "test_each_arm_has_its_own_tests_against_the_reference")
for (arm in c("large", "smallcell", "squamous")) {
  pair <- veteran[veteran$celltype %in% c("adeno", arm), ]
  show(paste(arm, "against adeno"), survdiff(Surv(time, died) ~ celltype, pair)$chisq)
}

heading("trial/test_protocol.py", "test_the_classical_test_of_two_arms_is_survdiffs")
show("Peto statistic", survdiff(Surv(time, died) ~ trt, veteran, rho = 1)$chisq)


# Planning -------------------------------------------------------------------------------------------------------------

one_look <- rpact::getDesignGroupSequential(kMax = 1, alpha = 0.025, beta = 0.2)
control_hazard <- log(2) / 10

heading("trial/planning/test_sample_size.py", "test_against_rpacts_formula")
sample_size <- function(...) {
  plan <- rpact::getSampleSizeSurvival(
    one_look,
    lambda2 = control_hazard, accrualTime = c(0, 12), followUpTime = 6, ...
  )
  c(plan$nFixed, plan$eventsFixed)
}
show("superiority, subjects and events", sample_size(hazardRatio = 0.5))
show("non-inferiority, subjects and events", sample_size(hazardRatio = 1, thetaH0 = 1.6))

heading("trial/planning/test_power.py", "test_against_rpact")
# rpact takes the proportion who drop out in 12 units of time, where elsurv takes their hazard.
dropout <- 1 - exp(-0.01 * 12)
plan <- rpact::getPowerSurvival(
  one_look,
  lambda2 = control_hazard, hazardRatio = 0.65, directionUpper = FALSE,
  accrualTime = c(0, 20), maxNumberOfSubjects = 360, maxNumberOfEvents = 200, allocationRatioPlanned = 2,
  dropoutRate1 = dropout, dropoutRate2 = dropout, dropoutTime = 12
)
show("proportional hazards, power and duration", c(plan$overallReject, plan$studyDuration))
# This is a simulation. Its power has a standard error of 0.002, and its duration one of about 0.01.
runs <- rpact::getSimulationSurvival(
  one_look,
  piecewiseSurvivalTime = c(0, 4), lambda2 = control_hazard * c(1, 1), lambda1 = control_hazard * c(1, 0.5),
  directionUpper = FALSE, accrualTime = c(0, 20), maxNumberOfSubjects = 300, plannedEvents = 180,
  allocation1 = 2, allocation2 = 1, dropoutRate1 = dropout, dropoutRate2 = dropout, dropoutTime = 12,
  maxNumberOfIterations = 40000, seed = 1
)
show("delayed effect, power and duration", c(runs$overallReject, runs$studyDuration))

# Standardised estimates ------------------------------------------------------------------------------------------------

# Returns the mean, over the rows of `data`, of `value(fit, rows)` with a column set to each of two levels.
standardised <- function(fit, data, column, levels, value) {
  sapply(levels, function(level) value(fit, replace(data, column, level)))
}

heading("cox/test_marginal.py", "test_estimates_against_r")
fit <- coxph(Surv(time, died) ~ trt * karno + age, veteran)
show("survival", standardised(fit, veteran, "trt", 1:2, function(fit, rows) {
  mean(summary(survfit(fit, rows), times = 90)$surv)
}))
show("restricted mean", standardised(fit, veteran, "trt", 1:2, function(fit, rows) {
  mean(summary(survfit(fit, rows), rmean = 365)$table[, "rmean"])
}))

heading("cox/test_absolute_risk.py", "test_against_r_on_the_age_scale")
fit <- coxph(Surv(age, age + time / 12, state) ~ male, mgus2, id = id, ties = "breslow")
show("incidence", summary(survfit(fit, data.frame(male = 0:1)), times = c(70.01, 90.01))$pstate[, , 2])

heading("cox/test_splines_and_outliers.py", "test_splines_against_r")
trial <- na.omit(pbc)
for (robust in c(FALSE, TRUE)) {
  fit <- coxph(
    Surv(time, died) ~ splines::bs(bili, df = 4) + splines::bs(age, df = 4), trial,
    robust = robust, eps = 1e-11
  )
  show("coefficients", coef(fit))
  show("errors", errors(fit))
}
