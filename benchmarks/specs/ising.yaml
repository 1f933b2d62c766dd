target:
  - s ~ choice([-1, 1], shape=(side, side))
  - energy = -0.2 * (sum(s[1:, :] * s[:-1, :]) + sum(s[:, 1:] * s[:, :-1])) + 0.3 * sum(s)
  - logp += -energy
blocks: [{update: s, each: true, proposal: gibbs}]
keep: [energy]
