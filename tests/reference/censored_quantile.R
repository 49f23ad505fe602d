# Frozen values for censored_quantreg. From the repository's root:
#   Rscript tests/reference/censored_quantile.R
suppressMessages({library(quantreg); library(survival); library(jsonlite)})
load_data <- function(name) read.csv(file.path("datasets", paste0(name, ".csv")))

# Each problem: a data set, the response, the terms, the side, and the limit as an expression.
problems <- list(
  list("mroz", "hours", "nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6", "left", "0",
       c(0.25, 0.35, 0.5, 0.75, 0.9)),
  list("wages", "wage", "education + experience + gender + union", "right", "10", c(0.25, 0.5, 0.75)),
  list("recidivism", "week", "aid + age + priors", "right", "52", c(0.1, 0.2, 0.3)),
  list("engel", "foodexp", "income", "right", "450 + income / 5", c(0.25, 0.5, 0.75)),
  list("articles", "articles", "gender + kids + prestige + mentor", "left", "0", c(0.25, 0.5, 0.75)),
  list("card", "lwage", "educ + exper + black + south + smsa", "left", "6.2", c(0.25, 0.5)))
powell <- lapply(problems, function(problem) {
  names(problem) <- c("data", "response", "terms", "side", "limit", "q")
  data <- load_data(problem$data)
  limit <- eval(parse(text = problem$limit), data) + numeric(nrow(data))
  clip <- function(values) (if (problem$side == "left") pmax else pmin)(values, limit)
  y <- clip(data[[problem$response]])
  X <- model.matrix(as.formula(paste("~", problem$terms)), data)
  problem$loss <- sapply(problem$q, function(q) {
    powell <- function(...) suppressWarnings(
      crq(Curv(y, limit, problem$side) ~ X - 1, taus = q, method = "Powell", ...))
    fit <- try(powell(), silent = TRUE)
    if (inherits(fit, "try-error") || anyNA(coef(fit))) {
      # Ties made its own first rows singular, so it gets independent ones from the same plane.
      near <- order(abs(suppressWarnings(rq.fit(X, y, q))$residuals))
      fit <- powell(start = near[qr(t(X[near, ]))$pivot[seq_len(ncol(X))]])
    }
    resid <- y - clip(drop(X %*% coef(fit)))
    mean(resid * (q - (resid < 0)))
  })
  problem
})

# A follow-up that ends at a point which has nothing to do with the response.
engel <- load_data("engel"); wages <- load_data("wages")
spread <- function(data) (seq_len(nrow(data)) * 0.6180339887) %% 1
engel$y <- log(engel$foodexp); engel$end <- 5.8 + 2 * spread(engel)
wages$y <- log(wages$wage); wages$end <- 1.2 + 3 * spread(wages)
levels <- seq(0.08, 0.72, 0.02)
path <- function(data, terms) {
  fit <- crq(as.formula(paste("Surv(pmin(y, end), y <= end) ~", terms)), data = data,
             method = "PengHuang", grid = seq(0.001, 0.85, 0.001))
  list(terms = terms, params = signif(unname(t(coef(fit, levels))), 6))
}
peng_huang <- list(levels = levels, engel = path(engel, "log(income)"),
                   wages = path(wages, "education + experience"))

write_json(list(versions = list(quantreg = as.character(packageVersion("quantreg"))),
                powell = powell, peng_huang = peng_huang),
           "tests/reference/censored_quantile.json", digits = I(13), auto_unbox = TRUE, na = "null")
