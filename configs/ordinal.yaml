# An ordinal response: how do 200 customers' ratings depend on their wait? A proportional-odds regression.
# The data are simulated with cutpoints -2.5, -1 and 1, b_wait -0.08 and b_member 0.8.
data: data/ratings.csv
# The ratings are text, and this gives their order. `mhcli predict` gives the probability of each.
read:
  levels: {rating: [poor, fair, good, excellent]}
target:
  # Four levels have three cutpoints, which take the place of an intercept.
  - cutpoints ~ normal(0, 5, shape=3, ordered=True)
  - b_wait ~ normal(0, 0.5)
  - b_member ~ normal(0, 2)
  - rating ~ ordered_logistic(b_wait * wait + b_member * member, cutpoints)
  # The chance of `excellent` from a member who does not wait.
  - best_chance = expit(b_member - cutpoints[2])
seed: 1
