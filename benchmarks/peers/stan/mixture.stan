data { int N; vector[N] y; }
parameters { real<lower=0, upper=1> w; ordered[2] m; real<lower=0> s; }
model {
  w ~ beta(2, 2); m ~ normal(0, 5); s ~ normal(0, 2);
  for (i in 1:N) target += log_mix(w, normal_lpdf(y[i] | m[2], s), normal_lpdf(y[i] | m[1], s));
}
