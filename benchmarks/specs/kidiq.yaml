target:
  - beta ~ flat(shape=4)
  - sigma ~ half_cauchy(2.5)
  - kid_score ~ normal(beta[0] + beta[1] * mom_hs + beta[2] * mom_iq + beta[3] * mom_hs * mom_iq, sigma)
