target:
  - mu ~ normal(0, 10)
  - slope ~ normal(0, 10)
  - between ~ inv_gamma(2, 1)
  - within ~ inv_gamma(2, 1)
  - level[g] ~ normal(mu, var=between) for g in levels(group)
  - y ~ normal(level[group] + slope * x, var=within)
blocks:
  - {update: level, each: true, proposal: gibbs}
  - {update: mu, proposal: gibbs}
  - {update: slope, proposal: gibbs}
  - {update: between, proposal: gibbs}
  - {update: within, proposal: gibbs}
keep: [mu, slope, between, within]
