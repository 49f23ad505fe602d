# Frozen ivreg, fixest and clubSandwich output for instrumented fits. From the repository's root:
#   Rscript tests/reference/instruments.R
suppressMessages({library(ivreg); library(fixest); library(sandwich); library(jsonlite)})
setFixest_notes(FALSE); setFixest_nthreads(1)
card <- read.csv("datasets/card.csv"); panel <- read.csv("datasets/wagepan.csv")
card$region <- max.col(card[paste0("reg66", 1:9)]) * 100 + card$age
card$agesq <- card$age^2
panel$w <- 1 + panel$nr %% 3 + panel$year %% 2

by_ivreg <- function(controls, endogenous, instruments, weighted = FALSE) {
  card$own <- if (weighted) card$weight else 1
  formula <- as.formula(paste("lwage ~", controls, "|", endogenous, "|", instruments))
  fit <- ivreg(formula, data = card, weights = own)
  kinds <- list(nonrobust = NULL, cluster = function(x) vcovCL(x, card$region, type = "HC1"),
                HAC = function(x) NeweyWest(x, lag = 3, prewhite = FALSE))
  for (kind in paste0("HC", 0:3)) kinds[[kind]] <- local({k <- kind; function(x) vcovHC(x, type = k)})
  found <- lapply(kinds, function(kind) {
    tests <- ivreg:::ivdiag(fit, kind)
    list(bse = as.list(sqrt(diag(if (is.null(kind)) vcov(fit) else kind(fit)))),
         statistic = unname(tests[, 3]), df = unname(tests[, 1]), pvalue = unname(tests[, 4]))
  })
  list(formula = paste("lwage ~", controls, "|", endogenous, "~", instruments), weighted = weighted,
       params = as.list(coef(fit)), rsquared = summary(fit)$r.squared,
       fvalue = summary(fit)$waldtest[[1]], resid = unname(head(residuals(fit), 3)),
       CR2 = as.list(setNames(sqrt(diag(as.matrix(
         clubSandwich::vcovCR(fit, card$region, type = "CR2")))), names(coef(fit)))),
       kinds = found)
}
usual <- "exper + expersq + black + smsa + south"
card_fits <- list(
  by_ivreg(usual, "educ", "nearc4"),
  by_ivreg(usual, "educ", "nearc2 + nearc4"),
  by_ivreg(usual, "educ", "nearc2 + nearc4 + momdad14", TRUE),
  by_ivreg("black + south", "educ + smsa", "nearc2 + nearc4 + smsa66"),
  # Experience is age less schooling less 6, so these first stages' residuals are collinear.
  by_ivreg("black + smsa + south", "educ + exper + expersq", "nearc2 + nearc4 + age + agesq"))

by_fixest <- function(formula, weighted = FALSE) {
  kinds <- list(nonrobust = "iid", HC1 = "hetero", nr = ~nr, "nr year" = ~nr + year)
  found <- lapply(kinds, function(kind) {
    fit <- feols(as.formula(formula), panel, weights = if (weighted) ~w, vcov = kind,
                 fixef.tol = 1e-11)
    stat <- function(name) I(unname(unlist(lapply(fitstat(fit, name), function(x) x["stat"]))))
    list(params = as.list(coef(fit)), bse = as.list(se(fit)), pvalues = as.list(pvalue(fit)),
         wald = stat("ivwald1"), wu_hausman = stat("wh"), sargan = stat("sargan"),
         resid = unname(head(resid(fit), 3)))
  })
  list(formula = formula, weighted = weighted, kinds = found)
}
panel_fits <- list(
  by_fixest("lwage ~ married | nr + year | expersq ~ hours + poorhlth"),
  by_fixest("lwage ~ married | nr + year | expersq ~ hours + poorhlth", TRUE),
  by_fixest("lwage ~ 1 | year | union + married ~ exper + black + hisp"),
  by_fixest("lwage ~ married | nr[exper] | union ~ hours + south"))

versions <- sapply(c("ivreg", "fixest", "sandwich", "clubSandwich"),
                   function(name) as.character(packageVersion(name)), simplify = FALSE)
writeLines(toJSON(list(versions = versions, ivreg = card_fits, fixest = panel_fits),
                  digits = I(12), auto_unbox = TRUE, na = "null"),
           "tests/reference/instruments.json")
