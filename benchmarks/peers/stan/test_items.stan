data { int N; array[N] int who; array[N] int what; array[N] int y; }
parameters {
  vector[600] theta; vector[2] m; vector<lower=0>[2] s; cholesky_factor_corr[2] root; array[32] vector[2] xi;
}
model {
  vector[32] steepness = exp(to_vector(xi[:, 1]));
  vector[32] difficulty = to_vector(xi[:, 2]);
  theta ~ std_normal(); m[1] ~ std_normal(); m[2] ~ normal(0, 5); s ~ exponential(0.1);
  root ~ lkj_corr_cholesky(4);
  xi ~ multi_normal_cholesky(m, diag_pre_multiply(s, root));
  y ~ bernoulli_logit(steepness[what] .* (theta[who] - difficulty[what]));
}
