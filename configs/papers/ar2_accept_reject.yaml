# Chib and Greenberg (1995), section 7.2: the model of ar2.yaml, with phi drawn by plain accept-reject.
data: ../data/ar2.csv
target:
  - phi ~ flat(shape=2)
  - variance ~ flat(lower=0)
  - require abs(phi[0]) < 1 - phi[1] and phi[1] > -1
  # The first two values come from the stationary distribution.
  - _diagonal = 1 - phi[1]**2
  - _off = -phi[0] * (1 + phi[1])
  - y[:2] ~ mvnormal(zeros(2), precision=[[_diagonal, _off], [_off, _diagonal]] / variance)
  - lags = column_stack([y[1:-1], y[:-2]])
  - y[2:] ~ normal(lags @ phi, var=variance)
  - fitted = solve(lags.T @ lags, lags.T @ y[2:])
  - least_squares = sum((y[2:] - lags @ fitted)**2)
blocks:
  # The first two values have a density of at most 1 / (2 pi variance), and the rest a fixed multiple of the candidate's.
  - update: phi
    proposal:
      kind: accept_reject
      from: mvnormal(fitted, precision=lags.T @ lags / variance)
      log_c: (1 - len(y) / 2) * log(2 * pi * variance) - least_squares / (2 * variance) - logdet(lags.T @ lags) / 2
  - update: variance
    proposal: gibbs
burn_in: 500
draws: 5000
seed: 1
