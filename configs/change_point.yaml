# A discrete parameter: in which year did British coal mines become safer?
data: data/coal.csv
target:
  - first_safer_year ~ discrete_uniform(min(year) + 1, max(year))
  - before ~ exponential(0.5)
  - after ~ exponential(0.5)
  - disasters ~ poisson(where(year < first_safer_year, before, after))
  - ratio = after / before
seed: 1
