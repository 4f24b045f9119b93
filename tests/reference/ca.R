# Writes ca.json. From the top of the repository:
#     Rscript tests/reference/ca.R
#
# smoke is the made-up table of Greenacre (1984), from the package ca. caith is the eye and hair
# colour of 5,387 people in Caithness, from Fisher (1940) by way of the package MASS.

analyse <- function(counts) {
  counts <- as.matrix(counts)
  fit <- ca::ca(counts)
  side <- function(mass, standard, distance) {
    principal <- sweep(standard, 2, fit$sv, "*")
    list(
      masses = mass, coordinates = principal,
      contributions = mass * standard^2, cos2 = principal^2 / distance^2
    )
  }
  test <- suppressWarnings(chisq.test(counts))
  list(
    rows = rownames(counts), columns = colnames(counts), counts = counts,
    inertias = fit$sv^2, chi2 = test$statistic, df = test$parameter,
    row = side(fit$rowmass, fit$rowcoord, fit$rowdist),
    column = side(fit$colmass, fit$colcoord, fit$coldist)
  )
}

reference <- list(
  made_with = paste(R.version.string, "and ca", packageVersion("ca")),
  smoke = analyse(ca::smoke), caith = analyse(MASS::caith)
)
jsonlite::write_json(
  reference, "tests/reference/ca.json",
  digits = I(17), auto_unbox = TRUE, pretty = TRUE
)
