data: {site: [north, south, north], y: [1.0, -2.0, 2.0]}
target: |
  a[c] ~ normal(0, 1) for c in levels(site)
  k ~ poisson(2)
  y ~ normal(a[site], 1)
blocks:
  - {update: k, proposal: random_walk}
proposal: random_walk
chains: 2
burn_in: 500
draws: 40
seed: 1
