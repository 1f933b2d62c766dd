# Cheap to sample, so that storing and summarising the draws is what is measured.
target:
  - x ~ normal(0, 1, shape=size)
blocks:
  - {update: x, each: true, proposal: {kind: random_walk, scale: 2.4}}
