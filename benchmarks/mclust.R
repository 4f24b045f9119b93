# Fit mclust, with its defaults, to a CSV file and a number of clusters. Prints each row's cluster.
suppressMessages(library(mclust))

arguments <- commandArgs(trailingOnly = TRUE)
set.seed(0)
cat(Mclust(read.csv(arguments[1]), G = as.integer(arguments[2]), verbose = FALSE)$classification)
