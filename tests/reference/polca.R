# Writes polca.json: poLCA's three classes of the simulated answers.csv. Run it in this folder.
library(poLCA)
answers <- read.csv("answers.csv")
items <- "cbind(q1, q2, q3, q4, q5, q6, q7)"

fitted <- function(right, complete) {
  set.seed(1)
  fit <- poLCA(as.formula(paste(items, "~", right)), answers, nclass = 3, na.rm = complete,
               nrep = 20, maxiter = 20000, tol = 1e-12, verbose = FALSE)
  start <- poLCA.reorder(fit$probs.start, order(-fit$P))
  fit <- poLCA(as.formula(paste(items, "~", right)), answers, nclass = 3, na.rm = complete,
               probs.start = start, maxiter = 20000, tol = 1e-12, verbose = FALSE)
  list(log_likelihood = fit$llik, aic = fit$aic, bic = fit$bic, shares = fit$P,
       shares_se = fit$P.se, items = unlist(fit$probs, use.names = FALSE),
       items_se = unlist(fit$probs.se, use.names = FALSE), logits = c(fit$coeff),
       logits_se = c(fit$coeff.se))
}

fits <- list(complete = fitted("1", TRUE), gaps = fitted("1", FALSE),
             concomitants = fitted("age + site", FALSE))
jsonlite::write_json(fits, "polca.json", digits = 10, auto_unbox = TRUE)
