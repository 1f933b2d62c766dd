target:
  - theta ~ normal(0, 0.5)
  - y ~ normal(theta, 1)
init: {theta: 0}
