functions {
  vector rates(real t, vector z, vector k) {
    return [(k[1] - k[2] * z[2]) * z[1], (k[4] * z[1] - k[3]) * z[2]]';
  }
}
data { int N; array[N] real times; vector[2] y0; array[N] vector[2] y; }
parameters { vector<lower=0>[4] k; vector<lower=0>[2] z0; vector<lower=0>[2] s; }
model {
  // The tolerances and step limit of Carpenter (2018). They are looser, and so cheaper, than mhcli's.
  array[N] vector[2] z = ode_rk45_tol(rates, z0, 0, times, 1e-5, 1e-3, 500, k);
  k ~ normal([1, 0.05, 1, 0.05]', [0.5, 0.05, 0.5, 0.05]');
  z0 ~ lognormal(log(10), 1);
  s ~ lognormal(-1, 1);
  y0 ~ lognormal(log(z0), s);
  for (j in 1:2) y[:, j] ~ lognormal(log(z[:, j]), s[j]);
}
