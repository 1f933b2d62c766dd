# Advanced Simulation Methods, chapter 6, example 3.1: an independence proposal with tails heavier than the target's.
# It wastes candidates, but it is safe. Compare ../failing/independence_light_tail.yaml.
target:
  - x ~ normal(0, 1)
proposal:
  kind: independence
  from: normal(0, 5)
draws: 10000
seed: 1
