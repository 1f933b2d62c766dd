# Chapter 5 (Markov Chain Monte Carlo): a particle that goes up or down on the toss of a coin.
# The target is flat as far as the particle can get, so every step is accepted, and the chains never converge.
target:
  - x ~ discrete_uniform(-1000, 1000)
proposal: {kind: custom, from: "choice([x - 1, x + 1])"}
init: {x: 0}
chains: 4
burn_in: 0
save_burn_in: true
draws: 200
seed: 1
