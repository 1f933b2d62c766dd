# Advanced Simulation Methods, chapter 6, example 3.2: a walk with short steps. The chapter's other has a scale of 5.
target:
  - x ~ normal(0, 1)
proposal: {kind: random_walk, scale: 0.4}
draws: 10000
seed: 1
