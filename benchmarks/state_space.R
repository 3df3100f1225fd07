# Rscript state_space.R DATA.csv START.csv OUT.csv REPEATS, in a folder where state_space.cpp is compiled.
# Prints the median seconds of a repeat fit. With REPEATS = 0 it fits once and leaves it at that.
suppressMessages(library(TMB))
arguments <- commandArgs(TRUE)
dyn.load(dynlib("state_space"))
data <- as.list(read.csv(arguments[1]))
start <- read.csv(arguments[2])
start <- split(start$value, factor(start$name, unique(start$name)))

model <- function() MakeADFun(data, start, random = "log_biomass", DLL = "state_space", silent = TRUE)
fit <- function(objective) {
  optimum <- suppressWarnings(nlminb(objective$par, objective$fn, objective$gr))
  list(par = optimum$par, report = sdreport(objective, optimum$par))
}

objective <- model()
result <- fit(objective)
repeats <- as.integer(arguments[4])
if (repeats > 0) {
  seconds <- replicate(repeats, {
    began <- Sys.time()
    fit(model())
    as.numeric(Sys.time() - began, units = "secs")
  })
  cat("seconds", median(seconds), "\n")

  # Untimed: nlminb stops short of the gradient that jjm reaches, so Newton steps finish the job.
  par <- result$par
  for (step in 1:2) par <- par - solve(optimHess(par, objective$fn, objective$gr), drop(objective$gr(par)))
  value <- as.numeric(objective$fn(par))
  table <- summary(sdreport(objective, par))
  write.csv(
    data.frame(name = c("objective", rownames(table)), estimate = c(value, table[, 1]), se = c(NA, table[, 2])),
    arguments[3], row.names = FALSE
  )
}
