# One workload of speed.py, fitted by an R package. Arguments: package, workload, formula, the
# data's file and column names, the most runs, and the seconds after which no run starts.
arguments <- commandArgs(TRUE)
package <- sub(",.*", "", arguments[1])
if (!requireNamespace(package, quietly = TRUE)) quit(status = 3)
suppressMessages(library(package, character.only = TRUE))
formula <- as.formula(arguments[3])
columns <- strsplit(arguments[5], ",")[[1]]
values <- readBin(arguments[4], "double", file.size(arguments[4]) / 8)
data <- setNames(as.data.frame(matrix(values, ncol = length(columns))), columns)
rm(values)

with_errors <- function(fit) {
  vcov(fit)
  as.numeric(logLik(fit))
}
mixture <- function(family) {
  set.seed(1)
  model <- FLXMRglm(family = family)
  fit <- stepFlexmix(formula, data, k = 3, nrep = 5, model = model, verbose = FALSE)
  refit(fit)
  fit@logLik
}
fit <- switch(arguments[2],
  zip = , small = function() with_errors(zeroinfl(formula, data)),
  tiny = , zinb = function() with_errors(zeroinfl(formula, data, dist = "negbin")),
  poisson_mixture = function() mixture("poisson"),
  gaussian_mixture = function() mixture("gaussian"),
  huber = function() {
    huber <- glmrob(formula, poisson, data)
    vcov(huber)
    sum(dpois(data$y, fitted(huber), log = TRUE))
  },
  dispersion = function() {
    counts <- as.formula(sub("\\|.*", "", arguments[3]))
    with_errors(glmmTMB(counts, data, nbinom2, ziformula = ~ x0 + x1 + x2, dispformula = ~ x0 + x1))
  },
  tweedie = function() with_errors(glmmTMB(formula, data, family = glmmTMB::tweedie)),
  crossed = function() with_errors(glmmTMB(formula, data, family = poisson)),
  crossed_zip = function() {
    counts <- as.formula(sub(" \\| 1$", "", arguments[3]))
    with_errors(glmmTMB(counts, data, family = poisson, ziformula = ~1))
  },
  ratings = function() {
    with_errors(if (package == "lme4") lmer(formula, data, FALSE) else glmmTMB(formula, data))
  },
  smooths = function() {
    cubic <- as.formula(gsub(")", ", bs = 'cr')", arguments[3], fixed = TRUE))
    with_errors(switch(arguments[1],
      "mgcv, gam" = gam(cubic, nb(), data, method = "REML"),
      "mgcv, bam" = bam(cubic, nb(), data),
      "mgcv, discrete bam" = bam(cubic, nb(), data, discrete = TRUE)
    ))
  },
  lasso = function() {
    glmnet.control(fdev = 0, devmax = 1) # or it stops before the hundredth step
    x <- as.matrix(data[names(data) != "y"])
    path <- glmnet(x, data$y, "poisson")
    stopifnot(length(path$lambda) == 100)
    sum(dpois(data$y, predict(path, x, min(path$lambda), type = "response"), log = TRUE))
  },
  mixed = function() {
    with_errors(glmmTMB(y ~ x0 + x1 + (1 | group), data, family = poisson, ziformula = ~x0))
  }
)

times <- c()
while (length(times) < as.numeric(arguments[6]) && sum(times) < as.numeric(arguments[7])) {
  start <- Sys.time()
  loglike <- fit()
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", status, value = TRUE))) * 1024
cat(sprintf("%.6f", c(median(times), length(times), loglike, peak)), "\n")
