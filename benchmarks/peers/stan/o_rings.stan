data { int N; vector[N] temperature; array[N] int failure; }
parameters { real a; real b; }
model {
  a ~ normal(0, 20); b ~ std_normal();
  failure ~ bernoulli_logit(a + b * temperature);
}
