# This sampler fails `mhcli diagnose`, as it should.
# Advanced Simulation Methods, chapter 6, example 3.1: the proposal seldom reaches the tails, and a chain that does
# get there is stuck.
target:
  - x ~ normal(0, 1)
proposal:
  kind: independence
  from: normal(0, 0.4)
draws: 10000
seed: 1
