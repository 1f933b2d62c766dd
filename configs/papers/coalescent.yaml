# Sawyer (2010), section 5.3: a mutation rate from the count of polymorphic sites, with the pedigree as hidden data.
# Only the pedigree's length matters. While it has k lines, two of them merge at the rate k (k - 1) / 2.
# The section has no data: the sample's size, the count and the prior are this project's choice.
data: {sequences: 10, sites: 12}
target:
  - lines = arange(2, sequences + 1)
  - _wait ~ exponential(lines * (lines - 1) / 2)
  - length = sum(lines * _wait)
  - theta ~ gamma(2, 1)
  - sites ~ poisson(theta * length)
blocks:
  - {update: theta, proposal: gibbs}
  - {update: _wait, each: true, proposal: slice}
seed: 1
