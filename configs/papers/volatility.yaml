# Chapter 5 (Markov Chain Monte Carlo): stochastic volatility, with the chapter's sampler, on 945 daily returns of the
# pound. z is the log variance. Moving one z at a time mixes slowly, hence the thinning and a run of about a minute.
# Remove `blocks`, `burn_in` and `thin` to see what auto does instead.
data: ../data/returns.csv
target:
  - days = len(y)
  - b ~ normal(0, 1, shape=2)
  - delta2 ~ inv_gamma(2.5, 0.025)
  - z[0] ~ normal(0, 1)
  - z[t] ~ normal(b[0] + b[1] * z[t - 1], var=delta2) for t in range(1, days + 1)
  - y ~ normal(0, exp(z[1:] / 2))
blocks:
  - {update: "z[0]", proposal: gibbs}
  # Each z is proposed from what its two neighbours say, so only that day's return decides on it.
  - update: z[t] for t in range(1, days)
    proposal:
      kind: independence
      from: normal((b[0] * (1 - b[1]) + b[1] * (z[t - 1] + z[t + 1])) / (1 + b[1]**2), var=delta2 / (1 + b[1]**2))
  - update: z[days]
    proposal: {kind: independence, from: prior}
  - {update: b, proposal: gibbs}
  - {update: delta2, proposal: gibbs}
init: {b: [0, 0.9], delta2: 0.05, z: "normal(-1, 0.2)"}
keep: [b, delta2]
burn_in: 10000
draws: 4000
thin: 50
seed: 1
