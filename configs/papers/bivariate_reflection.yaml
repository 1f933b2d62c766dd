# Chib and Greenberg (1995), section 7.1, fourth proposal: jump to the far side of the mean, and add a little noise.
target:
  - x ~ mvnormal([1, 2], [[1, 0.9], [0.9, 1]])
proposal:
  kind: autoregressive
  center: [1, 2]
  matrix: -1
  noise: uniform
  scale: 1
draws: 20000
seed: 1
