data { int N; int P; matrix[N, 3] X; array[N] int who; array[N] int what; array[N] int y; }
parameters { real a; vector[3] b; vector<lower=0>[2] s; vector[P] u; vector[200] v; }
model {
  vector[N] offsets = a + u[who] + v[what];
  a ~ normal(0, 2); b ~ std_normal(); s ~ std_normal();
  u ~ normal(0, s[1]); v ~ normal(0, s[2]);
  y ~ bernoulli_logit_glm(X, offsets, b);
}
