# Writes tests/data/emmeans.json. Run `Rscript benchmarks/marginal_means.R` in the project's root.
suppressMessages({library(emmeans); library(pscl); library(glmmTMB); library(jsonlite)})
load <- function(name) {
  read.csv(sprintf("robustmix/datasets/data/%s.csv", name), stringsAsFactors = TRUE)
}
nmes <- load("nmes"); ticks <- load("grouseticks"); herds <- load("cbpp"); epil <- load("epil")
ticks$BROOD <- factor(ticks$BROOD)

entries <- list()
keep <- function(fit, call, grid, contrasts = list()) {
  means <- summary(grid, infer = FALSE)
  tested <- lapply(contrasts, function(options) {
    own <- if (identical(options$scale, "ratio") && !length(grid@misc$tran)) regrid(grid, "log") else grid
    kind <- if (identical(options$kind, "reference")) "trt.vs.ctrl" else "pairwise"
    type <- if (identical(options$scale, "ratio")) "response" else "link"
    found <- contrast(own, kind, by = options$within, adjust = options$adjust)
    table <- summary(found, infer = TRUE, type = type, df = Inf)
    first <- match("SE", names(table)) - 1
    list(options = options, estimate = table[[first]], std_error = table$SE,
         p_value = table$p.value, conf_low = table$asymp.LCL, conf_high = table$asymp.UCL)
  })
  entries[[length(entries) + 1]] <<- list(
    fit = fit, call = call, estimate = means[[match("SE", names(means)) - 1]],
    std_error = means$SE, contrasts = tested)
}
usual <- list(list(adjust = "tukey"), list(adjust = "holm"), list(adjust = "none"),
              list(scale = "ratio", adjust = "tukey"), list(kind = "reference", adjust = "holm"))
equal <- function(by, ...) list(by = by, weights = "equal", ...)

terms <- visits ~ health + region + gender + chronic + school | health + chronic + insurance
for (model in c("zeroinfl", "hurdle")) for (family in c("poisson", "negbin")) {
  name <- paste(model, family)
  m <- get(model)(terms, nmes, dist = family, reltol = 1e-14)
  keep(name, equal("health"), emmeans(m, ~ health), usual)
  keep(name, equal("region", at = list(chronic = 3)), emmeans(m, ~ region, at = list(chronic = 3)), usual[1])
  keep(name, equal(c("gender", "health")), emmeans(m, ~ health * gender), list(list(within = "gender", adjust = "tukey")))
  keep(name, equal("region", which = "linear"), emmeans(m, ~ region, mode = "count", lin.pred = TRUE), usual[1])
  if (model == "hurdle") next  # emmeans 1.8.4 fails on its mode "prob0"
  keep(name, equal("health", which = "prob-zero"), emmeans(m, ~ health, mode = "prob0"))
}

m <- glmmTMB(TICKS ~ YEAR * HEIGHT + (1 | BROOD), ticks, family = nbinom2)
keep("ticks", equal("YEAR", which = "linear"), emmeans(m, ~ YEAR), usual)
keep("ticks", equal("YEAR", level = "typical"), emmeans(m, ~ YEAR, regrid = "response"), usual)
m <- glmmTMB(cbind(incidence, size - incidence) ~ period + (1 | herd), herds, family = binomial)
keep("herds", equal("period", which = "linear"), emmeans(m, ~ period), usual)
keep("herds", equal("period", level = "typical"), emmeans(m, ~ period, regrid = "response"), usual[1])
m <- glmmTMB(y ~ trt + lbase + V4 + (1 | subject), epil, family = poisson, ziformula = ~ trt)
keep("epil", equal("trt", which = "linear"), emmeans(m, ~ trt), usual[3:4])
keep("epil", equal("trt", which = "mean-main", level = "typical"), emmeans(m, ~ trt, regrid = "response"), usual[3:4])
keep("epil", equal("trt", which = "prob-inflate"), emmeans(m, ~ trt, component = "zi", regrid = "response"), usual[3])
m <- glmmTMB(visits ~ health * gender + chronic + offset(log(age)), nmes, family = nbinom1)
keep("offset", equal("health"), emmeans(m, ~ health, regrid = "response"), usual)

lines <- vapply(entries, function(own) toJSON(own, auto_unbox = TRUE, digits = I(9)), "")
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), "tests/data/emmeans.json")
