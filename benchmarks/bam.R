# Times mgcv::bam on expanded flchain rows: Rscript bam.R rows.csv. Prints seconds and age's effect.
suppressMessages(library(mgcv))
rows <- read.csv(commandArgs(TRUE)[1])
formula <- event ~ s(position, bs = "ps", k = 24) + x0 + x1 + x2 + x3 + x4 + offset(log(exposure))
seconds <- Inf
for (round in 1:3) {
  seconds <- min(seconds, system.time(fit <- bam(formula, poisson, rows, discrete = TRUE))[["elapsed"]])
}
cat(seconds, coef(fit)[["x0"]])
