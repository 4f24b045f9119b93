# Writes mjca.json. Run from the project's root: Rscript tests/reference/mjca.R
library(ca)
penguins <- read.csv("typoclass/datasets/penguins.csv", stringsAsFactors = TRUE)
traits <- na.omit(penguins[c("species", "island", "sex", "year")])
traits$year <- factor(traits$year)
fit <- mjca(traits, lambda = "indicator", nd = NA)
jsonlite::write_json(
  list(
    inertias = fit$sv^2,
    categories = fit$levelnames,
    principal = unname(fit$colpcoord[, 1:4]),
    first_rows = unname(fit$rowcoord[1:5, 1:4])
  ),
  "tests/reference/mjca.json",
  digits = NA
)
