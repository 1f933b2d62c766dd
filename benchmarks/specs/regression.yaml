# Logistic, so that no sufficient statistic can stand in for the rows.
target:
  - intercept ~ normal(0, 10)
  - slope ~ normal(0, 10)
  - outcome ~ bernoulli_logit(intercept + slope * x)
proposal: {kind: random_walk, scale: 0.005}
init: {intercept: 0, slope: 1}
