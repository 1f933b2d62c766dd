target:
  - T = len(y)
  - b ~ mvnormal([0, 0], eye(2))
  - delta2 ~ inv_gamma(2.5, 0.025)
  - z[0] ~ normal(0, 1)
  - z[t] ~ normal(b[0] + b[1] * z[t - 1], var=delta2) for t in range(1, T + 1)
  - y ~ normal(0, var=exp(z[1:]))
keep: [b, delta2]
