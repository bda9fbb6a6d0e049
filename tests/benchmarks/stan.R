# Usage: Rscript stan.R PROGRAM DATA.csv DRAWS.csv CORES SEED. Prints seconds compiling and sampling.
args <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(rstan))
rows <- read.csv(args[2])
counts <- as.integer(table(rows$visit))
data <- list(
  M = nrow(rows), N = counts, off = cumsum(c(1, head(counts, -1))),
  X = as.matrix(rows[c("size", "sex", "bsa", "time")]), y = rows$log_lvmi
)
start <- function() list(a = 5, b = rep(0, 4), s = 0.4, f = c(3, 3), g = c(0.4, 0.4))
compiling <- system.time(model <- stan_model(args[1], boost_lib = "/usr/include"))
sampling <- system.time(fit <- sampling(
  model, data, chains = 4, iter = 2000, init = start, refresh = 0,
  cores = as.integer(args[4]), seed = as.integer(args[5])
))
write.csv(as.matrix(fit, pars = c("a", "b", "s", "f", "g")), args[3], row.names = FALSE)
cat(compiling[["elapsed"]], sampling[["elapsed"]], "\n")
