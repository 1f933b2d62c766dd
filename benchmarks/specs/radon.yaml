target:
  - mu ~ normal(0, 10)
  - beta ~ normal(0, 10, shape=2)
  - sigma_alpha ~ half_normal(1)
  - sigma_y ~ half_normal(1)
  - alpha[c] ~ normal(mu, sigma_alpha) for c in levels(county)
  - log_radon ~ normal(alpha[county] + beta[0] * log_uppm + beta[1] * floor_measure, sigma_y)
keep: [mu, sigma_alpha, sigma_y, beta]
