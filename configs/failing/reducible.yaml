# This sampler fails `mhcli diagnose`, as it should.
# Advanced Simulation Methods, chapter 6, example 2.1: the support has a gap from 0 to 1 that no step can cross, so
# each chain keeps to the side where it starts. Only several chains from dispersed starts reveal that.
# With `scale: 3` it converges.
target:
  - x ~ normal(0.5, 2)
  - require x < 0 or x > 1
proposal: {kind: random_walk, noise: uniform, scale: 0.9}
init:
  x: normal(0.5, 2)
draws: 10000
seed: 1
