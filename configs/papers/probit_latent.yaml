# The model of probit.yaml with a latent score for each note, whose sign is what was observed.
# Every conditional is then normal or truncated normal, and no step size is needed.
data: ../data/banknote.csv
target:
  - X = column_stack([length, left, right, bottom])
  - beta ~ flat(shape=4)
  - _score ~ flat(lower=where(counterfeit, 0, -inf), upper=where(counterfeit, inf, 0))
  - logp += logpdf(normal(X @ beta, 1), _score)
blocks:
  - {update: _score, proposal: gibbs}
  - {update: beta, proposal: gibbs}
init: {beta: 0}
burn_in: 500
draws: 5000
seed: 1
