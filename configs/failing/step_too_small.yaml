# This sampler fails `mhcli diagnose`, as it should.
# QuantEcon's lecture Markov Chain Monte Carlo, exercise 3.1: nearly every step is accepted, and the chains crawl.
data: ../data/normal_sample.csv
target:
  - theta ~ normal(0, 0.5)
  - y ~ normal(theta, 1)
proposal: {kind: random_walk, scale: 0.01}
init: {theta: 0}
chains: 8
burn_in: 500
draws: 2000
seed: 1
