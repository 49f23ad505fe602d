# Freezes quantreg's and conquer's results. From the project's root:
#   Rscript tests/reference/quantile.R
suppressMessages({
  library(quantreg)
  library(conquer)
  library(jsonlite)
})
engel <- read.csv("datasets/engel.csv")
firms <- read.csv("datasets/firms.csv")
demand <- log(emp) ~ log(wage) + log(capital) + log(output)

one <- function(fit) {
  errors <- lapply(c(nid = "nid", iid = "iid", kernel = "ker"), function(se) {
    unname(suppressWarnings(summary(fit, se = se))$coefficients[, 2])
  })
  pvalues <- unname(suppressWarnings(summary(fit, se = "nid"))$coefficients[, 4])
  c(list(q = fit$tau, params = unname(coef(fit)), loss = fit$rho, pvalues = pvalues), errors)
}
equal_slopes <- function(fit) as.list(suppressWarnings(anova(fit))$table)
levels <- c(0.1, 0.25, 0.5, 0.75, 0.9)
Z <- model.matrix(demand, firms)[, -1]

write_json(list(
  versions = list(quantreg = format(packageVersion("quantreg")), conquer = format(packageVersion("conquer"))),
  engel = lapply(levels, function(q) one(rq(foodexp ~ income, q, engel))),
  firms = lapply(levels, function(q) one(rq(demand, q, firms))),
  weighted = lapply(levels, function(q) one(rq(foodexp ~ income, q, engel, weights = 1000 / income))),
  equal_slopes = list(
    engel = equal_slopes(rq(foodexp ~ income, c(0.25, 0.5, 0.75), engel)),
    firms = equal_slopes(rq(demand, levels, firms))
  ),
  fixed_effects = rq(update(demand, . ~ . + factor(firm)), 0.37, firms)$rho,
  smoothed = lapply(c(uniform = "uniform", gaussian = "Gaussian", logistic = "logistic"), function(kernel) {
    c(conquer(Z, log(firms$emp), tau = 0.7, kernel = kernel, h = 0.2, tol = 1e-11)$coeff)
  })
), "tests/reference/quantile.json", digits = NA, auto_unbox = TRUE, pretty = TRUE)
