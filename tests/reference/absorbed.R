# Frozen fixest output for absorbed effects, with its simulated data. From the repository's root:
#   Rscript tests/reference/absorbed.R
suppressMessages({library(fixest); library(jsonlite)})
setFixest_notes(FALSE); setFixest_nthreads(1)
set.seed(1)

# `unit` is nested in `state`; `site` nests no factor.
panel <- function(unit, year) {
  n <- length(unit); effect <- function(f, sd) rnorm(max(f), sd = sd)[f]
  d <- data.frame(unit, year, state = (unit - 1) %/% 3 + 1, site = sample(15, n, TRUE),
                  firm = sample(9, n, TRUE), sector = unit %% 4 + 1)
  a <- effect(unit, 0.5)
  d$t <- round(year - 4 + runif(n, -0.4, 0.4), 1)
  d$x1 <- round(rnorm(n) + a, 2); d$x2 <- round(rnorm(n) + 0.1 * year, 2)
  d$w <- round(runif(n, 0.5, 3), 1)
  eta <- 0.5 * d$x1 - 0.3 * d$x2 + a + effect(year, 0.3) + effect(d$firm, 0.2)
  d$y <- round(eta + effect(unit, 0.1) * d$t + rnorm(n) * (1 + 0.3 * abs(d$x1)), 2)
  d$count <- rnbinom(n, mu = exp(1 + eta), size = 2)
  d$event <- rbinom(n, 1, plogis(eta))
  d
}
balanced <- panel(rep(1:36, each = 8), rep(1:8, 36))

# Singletons, one of them only once another has gone, and units that are fitted perfectly.
sizes <- c(rep(1, 4), 2, sample(3:8, 45, TRUE))
unbalanced <- panel(rep(seq_along(sizes), sizes), unlist(lapply(sizes, function(k) sort(sample(8, k)))))
unbalanced$year[which(unbalanced$unit == 5)[1]] <- 9
unbalanced$count[unbalanced$unit %in% 6:8] <- 0
unbalanced$event[unbalanced$unit %in% 6:7] <- 0
unbalanced$event[unbalanced$unit %in% 9:10] <- 1

# Two sets of units that share no year.
disconnected <- panel(rep(1:36, each = 6), rep(1:6, 36) + rep(c(0, 6), each = 108))

# Long enough that a slope for each unit separates no binary response.
long <- panel(rep(1:18, each = 20), rep(1:10, 36))
data <- list(balanced = balanced, unbalanced = unbalanced, disconnected = disconnected, long = long)

designs <- list(
  one_way = list("balanced", "unit"),
  balanced = list("balanced", "unit + year"),
  unbalanced = list("unbalanced", "unit + year"),
  weighted = list("unbalanced", "unit + year", "w"),
  disconnected = list("disconnected", "unit + year"),
  three = list("balanced", "unit + year + firm"),
  pair = list("balanced", "unit + sector^year"),
  slope = list("long", "unit[t] + year"),
  slope_alone = list("long", "unit[[t]] + year")
)
clusters <- list(unit = "unit", state = "state", site = "site",
                 unit_year = c("unit", "year"), state_site = c("state", "site"))
responses <- c(ols = "y", poisson = "count", logit = "event", probit = "event",
               negativebinomial = "count")

estimate <- function(model, formula, d, weights, ...) {
  f <- as.formula(formula); w <- if (!is.null(weights)) d[[weights]]
  glm <- function(family) feglm(f, d, family, weights = w, fixef.tol = 1e-11, fixef.iter = 1e5,
                                glm.tol = 3e-13, glm.iter = 200, data.save = TRUE, ...)
  switch(model,
    ols = feols(f, d, weights = w, fixef.tol = 1e-11, fixef.iter = 1e5, data.save = TRUE, ...),
    poisson = glm("poisson"), logit = glm(binomial("logit")), probit = glm(binomial("probit")),
    negativebinomial = fenegbin(f, d, fixef.tol = 1e-11, deriv.tol = 1e-10, data.save = TRUE,
                                opt.control = list(rel.tol = 1e-12, x.tol = 1e-12), ...))
}
errors <- function(fit, kind) {
  v <- vcov(fit, vcov = kind, attr = TRUE, vcov_fix = FALSE)
  list(bse = unname(sqrt(diag(v))), K = attr(v, "df.K"), df_t = attr(v, "df.t"))
}
record <- function(model, design, ...) {
  d <- data[[design[[1]]]]; weights <- if (length(design) > 2) design[[3]]
  formula <- paste(responses[[model]], "~ x1 + x2 |", design[[2]])
  fit <- estimate(model, formula, d, weights, ...)
  # With fractional weights, only the Poisson value is the weighted log-likelihood.
  has_llf <- is.null(weights) || model == "poisson"
  out <- list(model = model, data = design[[1]], formula = formula, weights = weights,
              params = unname(coef(fit)[c("x1", "x2")]), nobs = nobs(fit),
              dropped = I(setdiff(seq_len(nrow(d)), obs(fit)) - 1),
              llf = if (has_llf) as.numeric(logLik(fit)), K = fit$nparams)
  if (model == "negativebinomial") return(c(out, alpha = 1 / unname(fit$theta)))
  if (model == "probit") return(out)
  if (model == "ols") {
    out[c("rsquared", "rsquared_adj", "rsquared_within")] <- r2(fit, c("r2", "ar2", "wr2"))
  } else out$deviance <- deviance(fit)
  kinds <- c(list(iid = "iid", hetero = "hetero"), lapply(clusters, function(ways) reformulate(ways, "cluster")))
  out$errors <- lapply(kinds, function(kind) errors(fit, kind))
  out
}

fits <- list()
for (name in names(designs)) for (model in names(responses)) {
  # fenegbin takes neither weights nor varying slopes.
  if (model == "negativebinomial" && name %in% c("weighted", "slope", "slope_alone")) next
  fits[[paste(model, name)]] <- record(model, designs[[name]])
}
fits[["ols singletons_kept"]] <- record("ols", designs$unbalanced, fixef.rm = "none")

# fixest sets the first year's effect to zero.
effects <- lapply(c(ols = "ols", poisson = "poisson"), function(model) {
  fit <- estimate(model, fits[[paste(model, "unbalanced")]]$formula, unbalanced, NULL)
  found <- fixef(fit, fixef.tol = 1e-11)
  lapply(unclass(found)[c("unit", "year")],
         function(e) list(levels = as.integer(names(e)), values = unname(e)))
})
writeLines(toJSON(list(fixest = as.character(packageVersion("fixest")), data = lapply(data, as.list),
                       fits = fits, effects = effects),
                  digits = I(12), auto_unbox = TRUE, null = "null", na = "null"),
           "tests/reference/absorbed.json")
