# This sampler fails `mhcli diagnose`, as it should.
# Sawyer (2010), section 5.6: the data fix only the sum of two parameters with flat priors. The chains of a and b
# wander off for ever, while that of their sum looks settled.
data: {y: [1.2, 0.4, 0.9]}
target:
  - a ~ flat()
  - b ~ flat()
  - total = a + b
  - y ~ normal(total, 1)
proposal: {kind: random_walk, scale: 1}
burn_in: 500
draws: 5000
seed: 1
