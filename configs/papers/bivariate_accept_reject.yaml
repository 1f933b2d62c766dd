# Chib and Greenberg (1995), section 7.1: plain accept-reject, whose draws are independent.
# 1.9 is the covariance's largest eigenvalue, and c is the least for which c × h covers the target.
target:
  - x ~ mvnormal([1, 2], [[1, 0.9], [0.9, 1]])
proposal:
  kind: accept_reject
  from: mvnormal([1, 2], 1.9 * eye(2))
  c: sqrt(1.9**2 / 0.19)
burn_in: 0
draws: 20000
seed: 1
