# Writes r_designs.json for test_design.py: Rscript r_designs.R
# Each column that lm() estimates is kept as its inner product with sin(1), sin(2), ...
library(splines)
i <- 1:48
d <- data.frame(
  y = cos(i), x = 2 + sin(i^2), z = 1 + i / 20, a = c("p", "q", "r")[i %% 3 + 1], b = c("u", "v")[i %/% 3 %% 2 + 1],
  k = c(10, 2, 4)[i %/% 6 %% 3 + 1], t = i %% 5 < 2
)
d$w <- d$x + d$z
d$e <- ifelse(d$a == "q", "m", c("m", "n")[i %/% 7 %% 2 + 1])
d$h <- ifelse(d$a == "p", "m", c("m", "n")[i %/% 7 %% 2 + 1])
formulas <- c(
  "a * b", "a * b * x", "a:b", "0 + a:b", "a + a:b", "a / x", "a / b / x", "x:a", "x:a + x", "x:a + a:b", "b %in% a",
  "a + b - 1", "-1 + x + a", "0 + x:a + b", "0 + a + 1", "a - 0", "a * b - a", "b:a + a + b", "(a + b + x)^2",
  "(a + b + x)^3 - a:b", "(a + b) * (x + z)", "(a + b) / x", ".", ". - w - t", "(. - w - e - h - t)^2",
  "factor(k) * x", "relevel(factor(k), ref = '4')", "factor(k, levels = c(10, 4, 2))", "t * x", "0 + t", "t:x",
  "I(x > 2):z", "factor(x > 2) * a", "a * e", "a * h", "x + z + w + a", "poly(x, 3)", "poly(z, 2) * a",
  "poly(x, 2):poly(z, 2)", "poly(z, 3, raw = TRUE)", "bs(x, df = 5)", "bs(z, df = 4, degree = 2):b",
  "scale(x) + scale(z, scale = FALSE)", "log(z) + log(x, 2) + sqrt(z) + exp(-x)",
  "I(-x^2 / z - 1) + I(2^-x) + I(x - (z - k)) + I((-x)^2) + I(z^x^0.5) + I(x / (z * k))",
  "I(k %% 3) + I(-k %/% 3 * x) + I(!t & x > 2 | a == 'p') + I(k %in% c(2, 10) * z)",
  "ifelse(x > 2, x, z) + pmin(x, z) + I((x - mean(x))^2 / sd(x))"
)
lines <- sapply(formulas, function(right) {
  fit <- lm(as.formula(paste("y ~", right)), d)
  sums <- sin(i) %*% model.matrix(fit)[, !is.na(coef(fit))]
  sprintf('  "%s": [%s]', right, paste(signif(sums, 9), collapse = ", "))
})
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "r_designs.json")
