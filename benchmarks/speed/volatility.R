# For each row of returns.txt, print the seconds of a fit, sigma and its standard error.
library(TMB)
compile("volatility.cpp")
dyn.load(dynlib("volatility"))
series <- lapply(strsplit(readLines("returns.txt"), " "), as.numeric)
for (returns in series) {
  begun <- Sys.time()
  start <- list(level = 0, log_rate = log(0.1), log_sigma = log(0.5), x = 0 * returns)
  model <- MakeADFun(list(returns = returns), start, random = "x", silent = TRUE)
  nlminb(model$par, model$fn, model$gr)
  report <- sdreport(model)
  cat(as.numeric(Sys.time() - begun, units = "secs"), report$value, report$sd, "\n")
}
