# Frozen Cox fits of times that are tied but for rounding. From the repository's root:
#   Rscript tests/reference/rounded_times.R
suppressMessages({library(survival); library(jsonlite)})
i <- 0:199
data <- data.frame(x = sin(i), a = i %% 2, b = i %% 3, event = as.integer(i %% 7 > 0))
born <- 7.25 * (i %% 23)
steps <- 1 + (i * i) %% 5 + (data$x < 0)
data$time <- (born + steps / 10) - born
data$start <- (born + i %% steps / 10) - born
tight <- coxph.control(eps = 1e-11, toler.chol = 1e-13)
fits <- list()
for (ties in c("breslow", "efron")) {
  record <- function(formula) {
    fit <- coxph(formula, data, ties = ties, control = tight)
    list(params = unname(coef(fit)), llf = tail(fit$loglik, 1))
  }
  fits[[ties]] <- list(
    plain = record(Surv(time, event) ~ x), late = record(Surv(start, time, event) ~ x),
    strata = record(Surv(time, event) ~ x + strata(a, b)), null = record(Surv(time, event) ~ 1))
}
fits$hazard <- basehaz(coxph(Surv(time, event) ~ 1, data, ties = "breslow"))$hazard
write_json(fits, "tests/reference/rounded_times.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)
