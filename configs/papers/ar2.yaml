# Chib and Greenberg (1995), section 7.2: the exact posterior of a stationary second-order autoregression.
# The series is simulated with phi = (1, -0.5) and variance 1.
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
blocks:
  # Least squares gives the conditional of phi but for the first two values, which the acceptance step then weighs.
  - update: phi
    proposal:
      kind: independence
      from: mvnormal(solve(lags.T @ lags, lags.T @ y[2:]), precision=lags.T @ lags / variance)
  - update: variance
    proposal: gibbs
burn_in: 500
draws: 5000
seed: 1
