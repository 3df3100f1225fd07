# Rscript sam.R FOLDER [checks]: the seconds that the package stockassessment takes for a fit with errors,
# and with `checks` for five peels and for one-step-ahead residuals.
suppressMessages(library(stockassessment))
arguments <- commandArgs(trailingOnly = TRUE)
table <- function(name) read.ices(file.path(arguments[1], paste0(name, ".dat")))
data <- setup.sam.data(
  surveys = table("survey"), residual.fleets = table("cn"), prop.mature = table("mo"),
  stock.mean.weight = table("sw"), catch.mean.weight = table("cw"), dis.mean.weight = table("dw"),
  land.mean.weight = table("lw"), prop.f = table("pf"), prop.m = table("pm"),
  natural.mortality = table("nm"), land.frac = table("lf")
)
# loadConf silently takes every default for a file without a comment line.
commented <- tempfile()
writeLines(c("#", readLines(file.path(arguments[1], "model.cfg"))), commented)
configuration <- loadConf(data, commented)
report <- function(name, work) cat("\nseconds", name, system.time(work)[["elapsed"]], "\n")
report("fit", fit <- sam.fit(data, configuration, defpar(data, configuration), silent = TRUE))
if (length(arguments) > 1) {
  report("peels", retro(fit, year = 5, ncores = 1, silent = TRUE))
  report("residuals", residuals(fit))
}
