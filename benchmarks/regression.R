# R's side of regression.py. Prints JSON. Needs the packages flexmix, mixtools and jsonlite.
#     Rscript regression.R table NAME
#     Rscript regression.R refit|time ROWS.csv K FORMULA [CONCOMITANTS]
given <- commandArgs(trailingOnly = TRUE)
say <- function(value) cat(jsonlite::toJSON(value, digits = NA, auto_unbox = TRUE))

if (given[1] == "table") {
  say(as.list(get(data(list = given[2], package = "mixtools"))))
  quit()
}

suppressMessages(library(flexmix))
rows <- read.csv(given[2])
shares <- if (is.na(given[5])) FLXPconstant() else FLXPmultinom(as.formula(given[5]))
# It is timed with its defaults, and brought fully to rest where its errors are wanted.
control <- if (given[1] == "refit") list(tolerance = 1e-8, iter.max = 2000)

set.seed(0)
seconds <- system.time(
  fit <- stepFlexmix(as.formula(given[4]), data = rows, k = as.integer(given[3]), nrep = 3,
                     concomitant = shares, control = control, verbose = FALSE)
)[["elapsed"]]
found <- list(seconds = seconds, log_likelihood = c(logLik(fit)))
if (given[1] == "refit") {
  errors <- refit(fit)
  found$tables <- unname(lapply(errors@components[[1]], function(own) unname(own[, 1:2])))
  if (!is.na(given[5])) found$logit_errors <- unname(errors@concomitant[[1]][, 2])
}
say(found)
