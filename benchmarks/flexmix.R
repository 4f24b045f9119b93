# Fit three clusters, each with a regression of the y columns of a CSV file on its x columns.
# Prints the seconds that the three starts took, then each row's cluster.
suppressMessages(library(flexmix))

rows <- read.csv(commandArgs(trailingOnly = TRUE)[1])
xs <- grep("^x", names(rows), value = TRUE)
ys <- grep("^y", names(rows), value = TRUE)
# Each y is regressed on those before it too, which gives the residuals a full covariance.
# With independent residuals flexmix does not find these clusters.
models <- lapply(seq_along(ys), function(j) FLXMRglm(reformulate(c(".", head(ys, j - 1)), ys[j])))

set.seed(0)
seconds <- system.time(
  fit <- stepFlexmix(reformulate(xs), data = rows, k = 3, nrep = 3, model = models, verbose = FALSE)
)[["elapsed"]]
cat(seconds, clusters(fit), "\n")
