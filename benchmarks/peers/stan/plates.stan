data { int N; array[N] int n; vector[N] x; array[N] int y; }
parameters { vector[2] b; real<lower=0> s; vector[N] z; }
transformed parameters { vector[N] u = s * z; }
model {
  b ~ normal(0, 5); s ~ std_normal(); z ~ std_normal();
  y ~ binomial_logit(n, b[1] + b[2] * x + u);
}
