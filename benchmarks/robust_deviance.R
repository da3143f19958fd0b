# Prints robustbase's quasi-deviance tests, which tests/inference/test_robust_deviance.py quotes.
library(robustbase)
options(digits = 10)
articles <- read.csv("robustmix/datasets/data/bioChemists.csv")
fit <- function(formula, family) glmrob(formula, family, articles, acc = 1e-12, maxit = 500)
test <- function(full, small, family) print(anova(fit(full, family), fit(small, family), test = "QD"))
test(art ~ ment + kid5 + phd, art ~ ment + kid5, poisson)
test(art ~ ment + kid5 + phd + mar, art ~ ment, poisson)
test(I(art > 0) + 0 ~ ment + kid5 + phd, I(art > 0) + 0 ~ ment, binomial)
