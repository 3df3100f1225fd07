# Fits aspm_tmb.cpp with standard errors, as often as the argument says. inputs.R comes from small_models.py.
library(TMB)
source("inputs.R")
if (!file.exists(dynlib("aspm_tmb"))) compile("aspm_tmb.cpp", flags)
dyn.load(dynlib("aspm_tmb"))
for (i in seq_len(as.integer(commandArgs(TRUE)[1]))) {
  seconds <- system.time({
    model <- MakeADFun(data, parameters, DLL = "aspm_tmb", silent = TRUE)
    fit <- nlminb(model$par, model$fn, model$gr, lower = lower, upper = upper,
                  control = list(iter.max = 2000, eval.max = 4000))
    report <- sdreport(model)
  })[["elapsed"]]
}
cat("RESULT", seconds, sprintf("%.6f", fit$objective), max(abs(report$gradient.fixed)), "\n")
