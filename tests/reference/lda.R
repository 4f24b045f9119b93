# Writes lda.json. From the top of the repository:
#     Rscript tests/reference/lda.R

columns <- c("bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g")
penguins <- na.omit(read.csv("typoclass/datasets/penguins.csv")[c(columns, "species", "island")])

analyse <- function(class) {
  fit <- MASS::lda(penguins[columns], penguins[[class]])
  rows <- seq(1, nrow(penguins), by = 12)
  posterior <- function(m) unname(predict(fit, penguins[rows, columns], dimen = m)$posterior)
  list(
    classes = fit$lev, prior = unname(fit$prior), means = unname(fit$means), svd = fit$svd,
    scaling = unname(fit$scaling), rows = rows - 1, posterior = lapply(1:2, posterior)
  )
}

reference <- list(
  made_with = paste(R.version.string, "and MASS", packageVersion("MASS")),
  columns = columns, species = analyse("species"), island = analyse("island")
)
jsonlite::write_json(reference, "tests/reference/lda.json", digits = I(17), auto_unbox = TRUE, pretty = TRUE)
