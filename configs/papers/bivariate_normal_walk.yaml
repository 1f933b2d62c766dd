# Chib and Greenberg (1995), section 7.1, second proposal: normal steps that know nothing of the correlation.
# Remove `cov` to have mhcli learn it, and compare the effective sizes.
target:
  - x ~ mvnormal([1, 2], [[1, 0.9], [0.9, 1]])
proposal:
  kind: random_walk
  cov: [[0.6, 0], [0, 0.4]]
draws: 20000
seed: 1
