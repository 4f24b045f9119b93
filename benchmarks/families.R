# R's side of families.py. Prints JSON. Needs the packages flexmix and jsonlite.
#     Rscript families.R betablocker
#     Rscript families.R refit|time ROWS.csv K FORMULA FAMILY [SHARED]
given <- commandArgs(trailingOnly = TRUE)
say <- function(value) cat(jsonlite::toJSON(value, digits = NA, auto_unbox = TRUE))
suppressMessages(library(flexmix))

if (given[1] == "betablocker") {
  say(as.list(get(data("betablocker"))))
  quit()
}

rows <- read.csv(given[2])
model <- if (is.na(given[6])) FLXMRglm(family = given[5]) else
  FLXMRglmfix(family = given[5], fixed = as.formula(given[6]))
# It is timed with its defaults, and brought fully to rest where its errors are wanted.
control <- if (given[1] == "refit") list(tolerance = 1e-9, iter.max = 2000)

set.seed(0)
seconds <- system.time(
  fit <- if (is.null(rows$start))
    stepFlexmix(as.formula(given[4]), data = rows, k = as.integer(given[3]), model = model,
                nrep = if (given[1] == "refit") 6 else 3, control = control, verbose = FALSE)
  else flexmix(as.formula(given[4]), rows, cluster = rows$start, model = model, control = control)
)[["elapsed"]]
found <- list(seconds = seconds, log_likelihood = c(logLik(fit)))
if (given[1] == "refit")
  found$tables <- unname(lapply(refit(fit)@components[[1]], function(own) unname(own[, 1:2])))
say(found)
