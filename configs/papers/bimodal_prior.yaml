# QuantEcon's lecture Markov Chain Monte Carlo: two observations that cannot choose between a prior's two modes.
# The steps are long enough to cross the valley, and the draws many enough to see each chain do so often.
data: {y: [0.5, -0.5]}
target:
  - theta ~ mixture([0.5, 0.5], [normal(-2, 0.5), normal(2, 0.5)])
  - y ~ normal(theta, 1)
proposal: {kind: random_walk, scale: 2}
init: {theta: 0}
chains: 512
burn_in: 500
draws: 8000
seed: 1
