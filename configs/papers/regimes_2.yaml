# QuantEcon's lecture Markov Chain Monte Carlo, exercise 3.2: the prior of bimodal_prior.yaml, and
# the first 2 values of a sample from N(1, 1).
data: ../data/regime.csv
target:
  - theta ~ mixture([0.5, 0.5], [normal(-2, 0.5), normal(2, 0.5)])
  - y[:2] ~ normal(theta, 1)
seed: 1
