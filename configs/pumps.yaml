# Failure rates of ten pumps that share a prior. Every conditional is a gamma, which gibbs finds by itself:
# `mhcli check configs/pumps.yaml` shows what it found.
data: data/pumps.csv
target:
  - prior_rate ~ gamma(0.1, 1)
  - rate ~ gamma(2, prior_rate, shape=len(failures))
  - failures ~ poisson(rate * time)
proposal: gibbs
seed: 1
