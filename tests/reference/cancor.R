# Writes cancor.json and savings.csv. From the top of the repository:
#     Rscript tests/reference/cancor.R
#
# savings.csv is R's LifeCycleSavings: 50 countries, 1960-1970, collected by Arlie Sterling and
# published in Belsley, Kuh and Welsch (1980), Regression Diagnostics, Wiley.

analyse <- function(table, x, y) {
  rows <- na.omit(table[c(x, y)])
  fit <- function(center) {
    result <- cancor(rows[x], rows[y], xcenter = center, ycenter = center)
    axes <- seq_along(result$cor)
    list(cor = result$cor, xcoef = result$xcoef[x, axes], ycoef = result$ycoef[y, axes])
  }
  list(x = x, y = y, centred = fit(TRUE), uncentred = fit(FALSE))
}

reference <- list(
  made_with = R.version.string,
  penguins = analyse(
    read.csv("typoclass/datasets/penguins.csv"),
    c("bill_length_mm", "flipper_length_mm"), c("bill_depth_mm", "body_mass_g")
  ),
  savings = analyse(LifeCycleSavings, c("sr", "dpi", "ddpi"), c("pop15", "pop75"))
)
jsonlite::write_json(
  reference, "tests/reference/cancor.json",
  digits = I(17), auto_unbox = TRUE, pretty = TRUE
)
write.csv(LifeCycleSavings, "tests/reference/savings.csv", row.names = FALSE, quote = FALSE)
