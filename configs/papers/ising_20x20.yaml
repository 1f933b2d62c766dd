# Chapter 5 (Markov Chain Monte Carlo), homework 3: the mean energy of 20 × 20 spins in a magnetic field.
# gibbs visits one spin at a time, and evaluates only the terms that hold it.
target:
  - _spin ~ choice([-1, 1], shape=(20, 20))
  # Each pair of neighbours counts once, and the edges are free.
  - _agreement = sum(_spin[:-1] * _spin[1:]) + sum(_spin[:, :-1] * _spin[:, 1:])
  - energy = 0.3 * sum(_spin) - 0.2 * _agreement
  - logp += -energy
proposal: gibbs
draws: 5000
seed: 1
