# Frozen values for tobit and the test of proportional hazards. From the repository's root:
#   Rscript tests/reference/censored.R
suppressMessages({library(AER); library(survival); library(sandwich); library(jsonlite)})
load_data <- function(name) {
  data <- read.csv(file.path("datasets", paste0(name, ".csv")))
  data$w <- 0.5 + (seq_len(nrow(data)) - 1) %% 4 / 2
  data$k <- 1 + (seq_len(nrow(data)) - 1) %% 3
  data$g <- (seq_len(nrow(data)) - 1) %% 30
  data
}
se <- function(v) unname(sqrt(diag(v)))
mroz <- load_data("mroz"); rossi <- load_data("recidivism"); heart <- load_data("heart")

exact <- survreg.control(rel.tolerance = 1e-13, maxiter = 100)
hours <- hours ~ nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6
record <- function(fit, v = vcov(fit)) list(
  params = unname(coef(fit)), bse = head(se(v), -1), log_scale_se = tail(se(v), 1),
  scale = fit$scale, llf = fit$loglik[2], llnull = fit$loglik[1], aic = AIC(fit))
plain <- tobit(hours, data = mroz, control = exact)
weighted <- tobit(hours, data = mroz, weights = w, control = exact)
tobits <- list(
  plain = record(plain),
  both = record(tobit(hours, right = 2000, data = mroz, control = exact)),
  right = record(tobit(week ~ aid + age + priors, left = -Inf, right = 52, data = rossi,
                       control = exact)),
  counted = record(tobit(hours, data = mroz, weights = k, control = exact)),
  by_row = record(survreg(Surv(pmin(hours, 1000 * k), hours < 1000 * k) ~ educ + exper, mroz,
                          dist = "gaussian", control = exact)),
  weighted = record(weighted, crossprod(residuals(weighted, "dfbeta", weighted = TRUE))),
  robust = record(plain, sandwich(plain)),
  cluster = record(plain, vcovCL(plain, cluster = mroz$g, type = "HC0", cadjust = FALSE)))

tight <- coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 50)
rossi$band <- cut(rossi$age, c(0, 20, 25, 99), c("a", "b", "c"))
zph <- list()
for (ties in c("breslow", "efron")) {
  fits <- list(
    plain = coxph(Surv(week, arrest) ~ aid + age + priors, rossi, ties = ties, control = tight),
    factor = coxph(Surv(week, arrest) ~ band + priors, rossi, ties = ties, control = tight),
    strata = coxph(Surv(week, arrest) ~ aid + age + priors + strata(worked), rossi, ties = ties,
                   control = tight),
    offset = coxph(Surv(week, arrest) ~ aid + age + priors + offset(w), rossi, ties = ties,
                   control = tight),
    expanded = coxph(Surv(week, arrest) ~ aid + age + priors, rossi[rep(seq_len(432), rossi$k), ],
                     ties = ties, control = tight),
    late = coxph(Surv(start, stop, event) ~ age + year + transplant + strata(surgery), heart,
                 ties = ties, control = tight))
  zph[[ties]] <- lapply(fits, function(fit) {
    tests <- sapply(c("km", "rank", "identity", "log"),
                    function(transform) unname(cox.zph(fit, transform)$table), simplify = FALSE)
    c(tests, list(columns = unname(cox.zph(fit, terms = FALSE)$table)))
  })
}

versions <- sapply(c("AER", "survival", "sandwich"),
                   function(name) as.character(packageVersion(name)), simplify = FALSE)
write_json(list(versions = versions, tobit = tobits, zph = zph),
           "tests/reference/censored.json", digits = I(12), auto_unbox = TRUE)
