# Disease mapping: counts in 36 areas, whose risks resemble their neighbours'. Each area's effect is partly spatial and
# partly its own, in the BYM2 form. The data are simulated with intercept 0, b_exposure 0.3, sd 0.5 and share 0.7.
#   mhcli run configs/spatial.yaml
#   mhcli diagnose draws.npz --var b_exposure --var risk
# One file has a row for each area, and the other a row for each pair of neighbours. Areas are numbered from 0.
data: [data/areas.csv, data/borders.csv]
target:
  - intercept ~ normal(0, 2)
  - b_exposure ~ normal(0, 1)
  - sd ~ half_normal(1)
  # The share of the effects' variance that is spatial.
  - share ~ beta(2, 2)
  # The number of areas comes from the map, so that `mhcli predict --data` may be given only some of them.
  - _n = max(concatenate([area1, area2])) + 1
  # A field of sd 1 has variances that depend on the map. This is their geometric mean, if the map is connected.
  - _incidence = eye(_n)[area1] - eye(_n)[area2]
  - _variance = exp(mean(log(diag(inv(_incidence.T @ _incidence + 1 / _n)) - 1 / _n)))
  - field ~ icar(area1, area2, 1 / sqrt(_variance), shape=_n)
  - own ~ normal(0, 1, shape=_n)
  - _effect = sd * (sqrt(share) * field + sqrt(1 - share) * own)
  - risk = exp(intercept + b_exposure * exposure + _effect[area])
  - cases ~ poisson(expected * risk)
seed: 1
