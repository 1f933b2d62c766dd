# QuantEcon's lecture Markov Chain Monte Carlo: the data of conjugate_prior.yaml under a prior with heavy tails.
# Prior and data disagree, and this time the data win.
data: ../data/normal_sample.csv
target:
  - theta ~ student_t(3, 0, 0.5)
  - y ~ normal(theta, 1)
proposal: {kind: random_walk, scale: 0.5}
init: {theta: 0}
chains: 4096
burn_in: 500
draws: 1000
seed: 1
