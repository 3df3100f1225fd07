# Rscript tmb_examples.R EXAMPLE.R BUILD REPEATS
# Runs one of TMB's example scripts as far as its fit with random effects, then times that fit with errors.
# BUILD is the folder with the example's compiled library. Prints the median seconds and the objective.
suppressMessages(library(TMB))
arguments <- commandArgs(TRUE)
name <- sub("[.]R$", "", basename(arguments[1]))
dyn.load(dynlib(file.path(arguments[2], name)))

seen <- new.env()
seen$analyse <- identity
script <- new.env()
script$compile <- script$dyn.load <- function(...) NULL
script$runSymbolicAnalysis <- function(...) seen$analyse <- TMB::runSymbolicAnalysis
script$MakeADFun <- function(...) {
  seen$model <- list(...)
  seen$model$silent <- TRUE
  do.call(TMB::MakeADFun, seen$model)
}
script$nlminb <- function(start, objective, gradient, ...) {
  if (is.null(seen$model$random)) return(stats::nlminb(start, objective, gradient, ...))
  seen$bounds <- list(...)
  invokeRestart("enough")
}
withRestarts(sys.source(arguments[1], script, chdir = TRUE), enough = function() NULL)

seconds <- replicate(as.integer(arguments[3]), {
  began <- Sys.time()
  model <- do.call(MakeADFun, seen$model)
  seen$analyse(model)
  seen$optimum <- suppressWarnings(do.call(nlminb, c(list(model$par, model$fn, model$gr), seen$bounds)))
  sdreport(model, seen$optimum$par)
  as.numeric(Sys.time() - began, units = "secs")
})
cat("\nseconds", median(seconds), "objective", format(seen$optimum$objective, digits = 12), "\n")
