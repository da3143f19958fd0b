# mgcv's REML fit to each sample in a file: Rscript smooths.R samples.csv formula family out.csv
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
family <- if (arguments[3] == "negbin") nb else get(arguments[3])
fitted <- lapply(split(all <- read.csv(arguments[1]), all$seed), function(data) {
  fit <- gam(as.formula(arguments[2]), family(), data, method = "REML")
  as.data.frame(predict(fit, se.fit = TRUE))
})
write.csv(do.call(rbind, fitted), arguments[4], row.names = FALSE)
