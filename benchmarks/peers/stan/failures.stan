data { int N; vector[N] t; array[N] int y; }
parameters { real<lower=0> a; real<lower=0> b; vector<lower=0>[N] rate; }
model {
  a ~ exponential(1); b ~ gamma(1, 1); rate ~ gamma(a, b);
  y ~ poisson(rate .* t);
}
