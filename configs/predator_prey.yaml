# A differential equation: the Lotka-Volterra cycle, fitted to 20 yearly counts of prey and predators, in thousands.
# The data are simulated with birth 0.55, predation 0.028, death 0.8, feeding 0.024, start 30 and 4, and noise 0.15.
data: data/populations.csv
target:
  # A function of the time, the state and the parameters, which gives the state's rate of change.
  - rates(t, z, a, b, c, d) = [(a - b * z[1]) * z[0], (d * z[0] - c) * z[1]]
  # The priors keep the period plausible: a cycle that is several times too fast or too slow is a local mode.
  - birth ~ lognormal(log(0.7), 0.3)
  - death ~ lognormal(log(0.7), 0.3)
  - predation ~ lognormal(log(0.03), 0.5)
  - feeding ~ lognormal(log(0.03), 0.5)
  - start ~ lognormal(log([30, 5]), 0.5)
  - noise ~ half_normal(0.5)
  # The solution from `start` at year 0: a row for each year, and a column for each species.
  - _path = ode(rates, start, year, birth, predation, death, feeding)
  - prey ~ lognormal(log(_path[:, 0]), noise)
  - predators ~ lognormal(log(_path[:, 1]), noise)
seed: 1
