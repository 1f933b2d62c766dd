# This sampler fails `mhcli diagnose`, as it should.
# QuantEcon's lecture Markov Chain Monte Carlo, exercise 3.1: nearly every step is rejected, and the chains stand still.
data: ../data/normal_sample.csv
target:
  - theta ~ normal(0, 0.5)
  - y ~ normal(theta, 1)
proposal: {kind: random_walk, scale: 50}
init: {theta: 0}
chains: 8
burn_in: 500
draws: 2000
seed: 1
