# A likelihood that needs your own Python: a reaction's concentration comes from a numerical solver.
#   mhcli run configs/decay.yaml --allow-code
# An equation that the language can write, as it can this one, is better given to `ode`: that is compiled, has
# gradients and needs no --allow-code. See predator_prey.yaml.
# The data are simulated with speed 0.8, start 2 and noise 0.05.
data: data/decay.csv
functions:
  concentration: decay.py:concentration
target:
  - speed ~ lognormal(0, 1)
  - start ~ lognormal(0, 1)
  - noise ~ half_normal(0.2)
  - measured ~ normal(concentration(speed, start, time), noise)
# Each evaluation is a call to Python, so a proposal fitted to the burn-in pays: it needs few draws.
proposal: independence
chains: 4
burn_in: 800
draws: 1000
seed: 1
