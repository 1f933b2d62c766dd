# Did cold weather make the Space Shuttle's O-rings fail? A logistic regression on the 23 launches before Challenger.
# No proposal is given, so mhcli chooses one and tunes it during burn-in.
data: data/challenger.csv
target:
  - alpha ~ normal(0, 20)
  - beta ~ normal(0, 1)
  - failure ~ bernoulli_logit(alpha + beta * temperature)
  # The probability of a failure on a mild day, and at the 31 °F of 28 January 1986.
  - risk_at_70 = expit(alpha + beta * 70)
  - risk_at_31 = expit(alpha + beta * 31)
seed: 1
