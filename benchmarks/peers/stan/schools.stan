data { int N; vector[N] se; vector[N] y; }
parameters { real m; real<lower=0> s; vector[N] z; }
transformed parameters { vector[N] theta = m + s * z; }
model {
  m ~ normal(0, 5); s ~ cauchy(0, 5); z ~ std_normal();
  y ~ normal(theta, se);
}
