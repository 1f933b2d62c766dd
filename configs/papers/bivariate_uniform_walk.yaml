# Chib and Greenberg (1995), section 7.1, first proposal: a walk whose steps fill a box.
# With uniform noise, `scale` is the box's half-width along each axis.
target:
  - x ~ mvnormal([1, 2], [[1, 0.9], [0.9, 1]])
proposal: {kind: random_walk, noise: uniform, scale: [0.75, 1]}
draws: 20000
seed: 1
