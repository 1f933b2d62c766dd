data { vector[5] x; matrix[30, 5] y; }
parameters { vector[2] m; vector<lower=0>[3] s; vector[30] a; vector[30] b; }
model {
  m ~ normal(0, 1000); s ~ normal(0, 50); a ~ normal(m[1], s[1]); b ~ normal(m[2], s[2]);
  for (t in 1:5) col(y, t) ~ normal(a + b * x[t], s[3]);
}
