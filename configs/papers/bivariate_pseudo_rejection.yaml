# Chib and Greenberg (1995), section 7.1, third proposal. Candidates come from accept-reject with a c that is too
# small to be exact, and a Metropolis-Hastings step makes up the difference.
target:
  - x ~ mvnormal([1, 2], [[1, 0.9], [0.9, 1]])
proposal:
  kind: pseudo_rejection
  from: mvnormal([1, 2], 2 * eye(2))
  c: 0.9
draws: 20000
seed: 1
