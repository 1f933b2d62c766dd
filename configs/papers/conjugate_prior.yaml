# QuantEcon's lecture Markov Chain Monte Carlo: a normal mean with a normal prior, on many short chains.
# The exact posterior is normal(2.5156, 0.2041).
data: ../data/normal_sample.csv
target:
  - theta ~ normal(0, 0.5)
  - y ~ normal(theta, 1)
proposal: {kind: random_walk, scale: 0.5}
init: {theta: 0}
chains: 4096
burn_in: 500
draws: 1000
seed: 1
