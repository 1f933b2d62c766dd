# Advanced Simulation Methods, chapter 6, section 4.1: the O-ring data, with an independence sampler.
# The prior is built from the maximum-likelihood fit (alpha 15.0429, beta -0.2322 with standard error 0.1082), so this
# posterior is much narrower than that of ../challenger.yaml.
data: ../data/challenger.csv
target:
  # The log of an exponential variable has the mean -log(rate) - Euler's constant.
  - rate = exp(-(15.0429 + 0.5772157))
  - _odds ~ exponential(rate)
  - alpha = log(_odds)
  - beta ~ flat()
  - failure ~ bernoulli_logit(alpha + beta * temperature)
proposal:
  kind: independence
  from:
    _odds: exponential(rate)
    beta: normal(-0.2322, 0.1082)
init:
  _odds: exponential(rate)
  beta: normal(-0.2322, 0.01)
draws: 20000
seed: 1
