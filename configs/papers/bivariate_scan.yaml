# Advanced Simulation Methods, chapter 6, section 5: a walk in one component at a time, on a correlated normal.
# With `order: random`, an iteration moves only one of the two.
target:
  - x ~ mvnormal([1, 2], [[1, 0.9], [0.9, 1]])
blocks:
  - update: x
    each: true
    order: systematic
    proposal: {kind: random_walk, scale: 1}
draws: 20000
seed: 1
