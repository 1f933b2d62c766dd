target:
  - alpha ~ normal(0, 20)
  - beta ~ normal(0, 1)
  - failure ~ bernoulli_logit(alpha + beta * temperature)
