data { int N; vector[N] x; vector[N] y; }
parameters { vector[2] b; real<lower=0> s; real<lower=0> nu; }
model {
  b ~ normal(0, 5); s ~ normal(0, 2); nu ~ gamma(2, 0.1);
  y ~ student_t(nu, b[1] + b[2] * x, s);
}
