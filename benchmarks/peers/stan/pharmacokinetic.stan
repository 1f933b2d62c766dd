functions {
  vector rates(real t, vector a, real ka, real top, real amount, real k12, real k21) {
    real exchanged = k12 * a[2] - k21 * a[3];
    return [-ka * a[1], ka * a[1] - top * a[2] / (amount + a[2]) - exchanged, exchanged]';
  }
}
data { int N; array[N] real times; vector[N] y; }
parameters {
  real<lower=0> ka; real<lower=0> top; real<lower=0> half; real<lower=0> v;
  real<lower=0> k12; real<lower=0> k21; real<lower=0> s;
}
model {
  // The default tolerances, with mhcli's limit on steps.
  array[N] vector[3] a = ode_rk45_tol(rates, [100, 0, 0]', 0, times, 1e-6, 1e-6, 10000, ka, top, half * v, k12, k21);
  ka ~ lognormal(0, 0.5);
  top ~ lognormal(log(10), 0.5);
  half ~ lognormal(log(2), 0.5);
  v ~ lognormal(log(10), 0.5);
  k12 ~ lognormal(log(0.25), 0.5);
  k21 ~ lognormal(log(0.2), 0.5);
  s ~ normal(0, 0.5);
  y ~ lognormal(log(to_vector(a[:, 2]) / v), s);
}
