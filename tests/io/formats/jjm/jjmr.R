# Runs jjmR on results: Rscript jjmr.R SOURCE_OF_JJMR CONFIG INPUT RESULTS MODEL [PLOT_PREFIX]
arguments <- commandArgs(trailingOnly = TRUE)
suppressPackageStartupMessages(for (package in c(
  "grid", "ggplot2", "lattice", "latticeExtra", "gridExtra", "dplyr", "tidyr", "purrr", "forcats"
)) library(package, character.only = TRUE))

# Debian has no doBy, of which jjmR uses only this.
orderBy <- function(formula, data) data[do.call(order, data[all.vars(formula)]), ]
for (file in list.files(file.path(arguments[1], "R"), "[.]R$", full.names = TRUE)) {
  eval(parse(text = gsub("doBy::", "", readLines(file, warn = FALSE), fixed = TRUE)), globalenv())
}

model <- readJJM(arguments[5], path = arguments[2], input = arguments[3], output = arguments[4])
if (is.na(arguments[6])) pdf(NULL) else png(paste0(arguments[6], "%03d.png"), 800, 640)
print(summary(model))
print(kobe(model))
for (what in c("ssb", "recruitment", "ssbProj", "catchProj")) print(plot(model, what = what))
checks <- diagnostics(model)
if (!is.na(arguments[6])) plot(checks)
invisible(dev.off())

for (stock in model[[1]]$output) {
  last <- stock$SSB[stock$SSB[, 1] == max(stock$Yr), ]
  cat("last SSB", last[2], last[3], is.numeric(stock$SSB), "\n")
}
cat("diagnostic plots", sum(sapply(checks[[1]], function(stock) length(stock$output))), "\n")
