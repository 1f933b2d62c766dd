data { int N; array[N] int y; }
parameters { real m; real<lower=-1, upper=1> phi; real<lower=0> s; vector[N] z; }
transformed parameters {
  vector[N] h = s * z;
  for (t in 2:N) h[t] += phi * h[t - 1];
}
model {
  m ~ normal(0, 5); s ~ std_normal(); z ~ std_normal();
  y ~ poisson_log(m + h);
}
