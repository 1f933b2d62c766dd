# Chib and Greenberg (1995), section 7.1: independent draws to compare the chains with.
# The conditional of the whole vector is its own distribution, which gibbs draws through the Cholesky factor.
target:
  - x ~ mvnormal([1, 2], [[1, 0.9], [0.9, 1]])
proposal: gibbs
chains: 1
burn_in: 0
draws: 4000
seed: 1
