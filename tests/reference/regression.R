# Writes regression.json and panel.csv, a simulated panel. From the top of the repository:
#     Rscript tests/reference/regression.R
# Needs the packages flexmix and jsonlite.

library(flexmix)
set.seed(1)
id <- sample(rep(1:120, 4))
w <- round(rnorm(120, 3, 2), 3)
steep <- (runif(120) < plogis(w - 3.5))[id]
x <- round(rnorm(480, 5, 2), 3)
f <- sample(c("a", "b", "c"), 480, TRUE)
y <- round(ifelse(steep, 1 + x / 2 + rnorm(480) / 2, 3 + x / 10 + (f == "b") + rnorm(480) * 0.8), 3)
panel <- data.frame(id, w = w[id], x, f, y, weight = round(runif(480, 0.2, 3), 3))
write.csv(panel, "tests/reference/panel.csv", row.names = FALSE, quote = FALSE)

plain <- function(fit) {
  list(table = unname(cbind(coef(summary(fit))[, -3], confint(fit))), scale = sigma(fit),
       r_squared = summary(fit)$r.squared)
}
mixed <- function(formula, ...) {
  fit <- stepFlexmix(formula, data = panel, k = 2, nrep = 5, verbose = FALSE, ...,
                     control = list(tolerance = 1e-10, iter.max = 2000))
  errors <- refit(fit)
  list(log_likelihood = c(logLik(fit)), bic = BIC(fit), icl = ICL(fit),
       tables = unname(lapply(errors@components[[1]], function(own) unname(own[, 1:2]))),
       logits = if (is.null(errors@concomitant)) NA else unname(errors@concomitant[[1]][, 1:2]))
}
jsonlite::write_json(list(
  lm = plain(lm(y ~ x + f, panel)),
  weighted = plain(lm(y ~ x + f, panel, weights = weight)),
  reference = plain(lm(y ~ x + relevel(factor(f), "c"), panel)),
  rows = mixed(y ~ x + f),
  groups = mixed(y ~ x + f | id),
  concomitant = mixed(y ~ x + f, concomitant = FLXPmultinom(~w)),
  both = mixed(y ~ x + f | id, concomitant = FLXPmultinom(~w))
), "tests/reference/regression.json", digits = NA, auto_unbox = TRUE)
