data { int N; int K; matrix[N, K] X; array[N] int y; }
parameters { real a; vector[K] b; }
model {
  target += normal_lupdf(a | 0, 2) + std_normal_lupdf(b);
  target += bernoulli_logit_glm_lupmf(y | X, a, b);
}
