data { int N; array[N] real x; vector[N] y; }
parameters { real<lower=0> a; real<lower=0> l; real<lower=0> s; }
model {
  a ~ normal(0, 2); l ~ inv_gamma(5, 5); s ~ std_normal();
  y ~ multi_normal_cholesky(rep_vector(0, N), cholesky_decompose(add_diag(gp_exp_quad_cov(x, a, l), square(s))));
}
