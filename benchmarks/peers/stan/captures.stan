data { int N; array[N, 5] int y; }
parameters { real<lower=0, upper=1> w; vector<lower=0, upper=1>[5] p; real<lower=0, upper=5> s; vector[N] z; }
model {
  vector[5] odds = logit(p);
  z ~ std_normal();
  for (i in 1:N) {
    real there = log(w) + bernoulli_logit_lpmf(y[i] | odds + s * z[i]);
    if (sum(y[i]) > 0) target += there;
    else target += log_sum_exp(there, log1m(w));
  }
}
