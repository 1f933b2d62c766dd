# Sawyer (2010), section 3.4: a rare event. The chains follow the target times exp(log_tilt), which sends them to the
# tail, and the summary weights the draws back. The exact mean of `rare` is 3.167e-5.
target:
  - x ~ normal(0, 1)
  - rare = x > 4
log_tilt: softplus(4 * (x - 2))
proposal: {kind: random_walk, scale: 4}
draws: 20000
seed: 1
