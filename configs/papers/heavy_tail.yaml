# Sawyer (2010), section 3.1.2: a density that falls as a power of x, and steps that grow with x to match.
# Its median is 2 ** (1 / 3), or 1.26. With `scale: 0.7`, the chains stray into the tail for long spells.
target:
  - x ~ pareto(1, 3)
proposal: {kind: random_walk, scale: 0.7 * x}
draws: 20000
seed: 1
