# Advanced Simulation Methods, chapter 6, section 4.2: probit regression, here to tell forged Swiss banknotes.
# The walk's covariance is the inverse negative Hessian at the mode; `scale` is the chapter's tau.
data: ../data/banknote.csv
target:
  - X = column_stack([length, left, right, bottom])
  - beta ~ flat(shape=4)
  - counterfeit ~ bernoulli_probit(X @ beta)
proposal: {kind: random_walk, cov: laplace, scale: 1}
init: {beta: 0}
draws: 10000
seed: 1
