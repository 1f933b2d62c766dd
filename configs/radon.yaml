# A hierarchy: radon in 919 Minnesota homes, with a level for each county that leans on the county's uranium.
# `levels` indexes by name, so results read level[HENNEPIN]. mhcli chooses the blocks and the kernels.
data: data/radon.csv
target:
  - mean_level ~ normal(0, 5)
  - between ~ half_normal(1)
  - within ~ half_normal(1)
  - upstairs ~ normal(0, 5)
  - uranium ~ normal(0, 5)
  - level[c] ~ normal(mean_level, between) for c in levels(county)
  - log_radon ~ normal(level[county] + upstairs * floor_measure + uranium * log_uppm, within)
seed: 1
