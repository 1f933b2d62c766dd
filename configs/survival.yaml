# Censored data: does a treatment lengthen life? A Weibull regression on 150 patients, some of whom outlive the study.
# The data are simulated with shape 1.5, intercept 3, b_treated 0.5 and b_age -0.2.
data: data/survival.csv
target:
  - shape ~ lognormal(0, 1)
  - intercept ~ normal(3, 2)
  - b_treated ~ normal(0, 1)
  - b_age ~ normal(0, 1)
  - _scale = exp(intercept + b_treated * treated + b_age * (age - 60) / 10)
  # A patient who did not die has a lifetime that exceeds `months`. `mhcli predict` draws whole lifetimes.
  - months ~ censored(weibull(shape, _scale), right_if=died == 0)
  # Treatment multiplies a lifetime by the first, and the hazard by the second.
  - time_ratio = exp(b_treated)
  - hazard_ratio = exp(-shape * b_treated)
seed: 1
