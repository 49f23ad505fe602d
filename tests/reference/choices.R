# Frozen values for ordered and conditional_logit. From the repository's root:
#   Rscript tests/reference/choices.R
suppressMessages({library(MASS); library(survival); library(sandwich); library(jsonlite)})
load_data <- function(name) {
  data <- read.csv(file.path("datasets", paste0(name, ".csv")))
  data$w <- 0.5 + (seq_len(nrow(data)) - 1) %% 4 / 2
  data$g <- (seq_len(nrow(data)) - 1) %% 30
  data
}
se <- function(v) unname(sqrt(diag(v)))

# polr's Hessian is a finite difference, so its steps are made small; its optimizer is run twice.
election <- load_data("election")
election$rank <- factor(election$party_id, ordered = TRUE)
election$shift <- election$w / 4
ordered_fit <- function(formula, method, weights = rep(1, nrow(election))) {
  election$used <- weights
  size <- length(all.vars(formula[[3]])) - ("shift" %in% all.vars(formula)) + 6
  control <- list(reltol = 1e-16, maxit = 5000, ndeps = rep(1e-6, size))
  fit <- suppressWarnings(polr(formula, election, used, method = method, control = control))
  polr(formula, election, used, c(coef(fit), fit$zeta), method = method, Hess = TRUE,
       control = control)
}
record <- function(fit) list(
  params = unname(c(coef(fit), fit$zeta)), bse = se(vcov(fit)), llf = c(logLik(fit)),
  aic = AIC(fit), probabilities = unname(head(fitted(fit), 5)))
terms <- rank ~ ideology + age + education + income
polr_fits <- list()
for (method in c("logistic", "probit")) {
  plain <- ordered_fit(terms, method)
  polr_fits[[method]] <- list(
    plain = record(plain),
    weighted = record(ordered_fit(terms, method, 2 * election$w)),
    offset = record(ordered_fit(update(terms, . ~ . + offset(shift)), method)),
    robust = se(sandwich(plain)),
    cluster = se(vcovCL(plain, cluster = election$g, type = "HC1")))
}

tight <- coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 50)
exact <- function(fit) list(
  params = unname(coef(fit)), bse = se(fit$var), llf = fit$loglik[2], llnull = fit$loglik[1])
panel <- load_data("wagepan")
mroz <- load_data("mroz")
mroz$uneven <- floor(sqrt((seq_len(nrow(mroz)) * 37) %% 753))
mroz$large <- seq_len(nrow(mroz)) %% 3
# Choice sets of 4 to 8 rows, in each of which the best-paid year is chosen.
sets <- panel[panel$year >= 1980 + panel$nr %% 5, ]
sets$best <- ave(sets$lwage, sets$nr, FUN = function(v) seq_along(v) == which.max(v))
sets$weight <- 1 + sets$nr %% 3
choice <- best ~ union + married + exper + strata(nr)
clogit_fits <- list(
  panel = exact(clogit(union ~ married + lwage + exper + strata(nr), panel, control = tight)),
  offset = exact(clogit(union ~ married + lwage + offset(w) + strata(nr), panel, control = tight)),
  uneven = exact(clogit(inlf ~ educ + age + kidslt6 + strata(uneven), mroz, control = tight)),
  large = exact(clogit(inlf ~ educ + age + kidslt6 + strata(large), mroz, control = tight)),
  choice = exact(clogit(choice, sets, control = tight)),
  # With one event a group every rule for ties is exact, and Breslow's has robust errors.
  robust = exact(clogit(choice, sets, method = "breslow", cluster = nr, control = tight)),
  weighted = exact(clogit(choice, sets, weight, method = "breslow", cluster = nr, control = tight)))

versions <- sapply(c("MASS", "survival", "sandwich"),
                   function(name) as.character(packageVersion(name)), simplify = FALSE)
write_json(list(versions = versions, polr = polr_fits, clogit = clogit_fits),
           "tests/reference/choices.json", digits = I(12), auto_unbox = TRUE)
