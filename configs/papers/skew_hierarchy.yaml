# Sawyer (2010), section 4: a skew move, on Rubin's (1981) eight schools. When tau is small, the effects are pinned to
# mu and plain steps get stuck. Here they are carried along with each step of mu and tau.
data:
  estimate: [28, 8, -3, 7, -1, 1, 18, 12]
  error: [15, 10, 16, 11, 9, 11, 10, 18]
target:
  - mu ~ normal(0, 5)
  - tau ~ half_cauchy(5)
  - effect ~ normal(mu, tau, shape=len(estimate))
  - estimate ~ normal(effect, error)
blocks:
  - {update: effect, proposal: gibbs}
  - update: [mu, tau]
    proposal:
      kind: skew
      step: random_walk
      carry: effect
      hold: (effect - mu) / tau
draws: 5000
seed: 1
