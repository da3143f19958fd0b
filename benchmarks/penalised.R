# Writes tests/data/penalised.json. Run `Rscript benchmarks/penalised.R` in the project's root.
suppressMessages({library(mgcv); library(glmnet); library(jsonlite)})
load <- function(name) {
  read.csv(sprintf("robustmix/datasets/data/%s.csv", name), stringsAsFactors = TRUE)
}

lasso <- function(name, formula, family, alpha) {
  frame <- model.frame(as.formula(formula), load(name))
  x <- model.matrix(as.formula(formula), frame)[, -1]
  fit <- glmnet(x, 1 * model.response(frame), family, lambda = alpha, thresh = 1e-16, maxit = 1e7)
  list(data = name, formula = formula, family = family, alpha = alpha,
       params = as.list(setNames(as.vector(coef(fit)), c("Intercept", colnames(x)))))
}
covariates <- "chronic + age + school + income + nvisits + ovisits + novisits + emergency"
lassos <- list()
for (alpha in c(0.3, 0.02)) lassos <- c(lassos, list(
  lasso("nmes", paste("visits ~", covariates), "poisson", alpha),
  lasso("nmes", paste("I(hospital > 0) ~", covariates), "binomial", alpha / 20),
  lasso("nmes", paste("visits ~", covariates), "gaussian", alpha)
))

# Natural cubic splines with knots at the quantiles of the distinct values are mgcv's "cr".
smooth <- function(name, formula, family, theirs) {
  data <- load(name)
  fit <- gam(as.formula(gsub("s\\((\\w+)", "s(\\1, bs = 'cr'", formula)), theirs, data, method = "REML")
  rows <- round(seq(1, nrow(data), length.out = 12))
  found <- predict(fit, data[rows, ], se.fit = TRUE)
  wider <- predict(fit, data[rows, ], se.fit = TRUE, unconditional = TRUE)
  list(data = name, formula = formula, family = family, rows = rows - 1,
       edf = I(summary(fit)$edf), linear = as.vector(found$fit), se = as.vector(found$se.fit),
       unconditional_se = as.vector(wider$se.fit))
}
smooths <- list(
  smooth("tonedata", "tuned ~ s(stretchratio)", "gaussian", gaussian),
  smooth("NPreg", "yn ~ s(x, k=6)", "gaussian", gaussian),
  smooth("bioChemists", "art ~ fem + s(ment)", "poisson", poisson),
  smooth("grouseticks", "TICKS ~ YEAR + s(HEIGHT, by=YEAR, k=5)", "negbin", nb()),
  smooth("nmes", "visits ~ s(age) + s(school) + s(chronic, k=6)", "negbin", nb()),
  smooth("nmes", "I(hospital > 0) ~ s(age) + s(visits)", "binomial", binomial)
)

lines <- function(entries) {
  paste(vapply(entries, function(own) toJSON(own, auto_unbox = TRUE, digits = I(8)), ""), collapse = ",\n")
}
writeLines(c('{"glmnet": [', lines(lassos), '], "mgcv": [', lines(smooths), "]}"), "tests/data/penalised.json")
