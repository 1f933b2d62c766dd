data { int N; int K; matrix[N, K] X; vector[N] y; }
parameters { real a; vector[K] b; real<lower=0> s; }
model {
  a ~ normal(0, 10); b ~ normal(0, 5); s ~ normal(0, 5);
  y ~ normal_id_glm(X, a, b, s);
}
