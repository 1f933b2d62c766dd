data { int N; vector[N] x; vector[N] y; }
parameters { real<lower=0> top; real<lower=0> k; real<lower=0> s; }
model {
  top ~ normal(0, 500); k ~ std_normal(); s ~ normal(0, 50);
  y ~ normal(top * x ./ (k + x), s);
}
