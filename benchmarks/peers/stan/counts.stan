data { int N; int K; matrix[N, K] X; array[N] int y; }
parameters { real a; vector[K] b; }
model {
  a ~ normal(0, 5); b ~ std_normal();
  y ~ poisson_log_glm(X, a, b);
}
