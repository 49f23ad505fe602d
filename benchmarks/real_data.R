# Fits the cases that real_data.py wrote to the working directory, from the raw columns.
suppressMessages({
  library(jsonlite); library(sandwich); library(quantreg); library(robustbase); library(survival)
})
invisible(Sys.setlocale("LC_COLLATE", "C"))  # Levels then sort as Python's do.
MOST_PAIRS <- 1e6

estimates <- function(coef, covariance = NULL) {
  known <- coef[!is.na(coef)]
  errors <- if (!is.null(covariance)) sqrt(diag(as.matrix(covariance)))
  if (length(errors) > length(known)) errors <- errors[!is.na(coef)]
  list(names = names(known), params = unname(known), bse = unname(errors))
}

covariance <- function(fit, case, data) {
  if (!is.null(case$cluster)) return(vcovCL(fit, data[names(resid(fit)), case$cluster], "HC1"))
  if (is.null(case$cov_type) || case$cov_type == "nonrobust") return(vcov(fit))
  if (case$cov_type == "HAC") return(NeweyWest(fit, case$cov_kwds$maxlags, prewhite = FALSE))
  vcovHC(fit, case$cov_type)
}

arrays <- function(formula, data) {
  frame <- model.frame(formula, data)
  list(X = model.matrix(formula, frame), y = model.response(frame))
}

fit_glm <- function(family) function(formula, data, case) {
  environment(formula) <- environment()
  shift <- if (!is.null(case$exposure)) log(data[[case$exposure]])
  fit <- glm(formula, family, data, offset = shift, control = list(epsilon = 1e-12))
  estimates(coef(fit), covariance(fit, case, data))
}

fit_lm <- function(formula, data, case) {
  fit <- lm(formula, data, weights = .weight)
  estimates(coef(fit), covariance(fit, case, data))
}

fitters <- list(
  ols = fit_lm, wls = fit_lm, logit = fit_glm(binomial), poisson = fit_glm(poisson),
  quantreg = function(formula, data, case) {
    fit <- rq(formula, case$q, data, weights = .weight, method = if (nrow(data) > 1e4) "fn" else "br")
    errors <- tryCatch(summary(fit, se = "nid", covariance = TRUE)$cov, error = function(e) NULL)
    estimates(coef(fit), errors)
  },
  # The stacked linear program, each row with its own quantile.
  composite_quantreg = function(formula, data, case) with(arrays(formula, data), {
    levels <- 1:9 / 10
    stacked <- cbind(diag(9) %x% rep(1, length(y)), rep(1, 9) %x% X[, -1])
    right <- drop(crossprod(stacked, 1 - rep(levels, each = length(y))))
    coef <- rq.fit.fnb(stacked, rep(y, 9), rhs = right, eps = 1e-9)$coefficients
    estimates(setNames(coef, c(paste0("Intercept", levels), colnames(X)[-1])))
  }),
  rlm = function(formula, data, case) {
    fit <- if (is.null(case$start)) MASS::rlm(formula, data, maxit = 1000, acc = 1e-10) else
      lmrob(formula, data, k.max = 2000, max.it = 500)
    c(estimates(coef(fit), vcov(fit)), scale = if (is.null(case$start)) fit$s else fit$scale)
  },
  # A general optimizer on the L2E loss, from R's own S-estimate.
  l2e = function(formula, data, case) with(arrays(formula, data), {
    start <- lmrob.S(X, y, lmrob.control(k.max = 2000))
    Q <- qr.Q(qr(X)) * sqrt(length(y))
    r <- drop(y - X %*% start$coefficients) / start$scale
    loss <- function(p) exp(p[1]) *
      (1 / (2 * sqrt(pi)) - 2 * mean(dnorm(exp(p[1]) * (r - Q %*% p[-1]))))
    p <- nlminb(numeric(ncol(X) + 1), loss, control = list(iter.max = 1000, eval.max = 2000))$par
    estimates(start$coefficients + start$scale * drop(qr.coef(qr(X), Q %*% p[-1])))
  }),
  mnlogit = function(formula, data, case) {
    fit <- nnet::multinom(formula, data, weights = .weight, trace = FALSE, Hess = TRUE,
                          reltol = 1e-15, maxit = 2000)
    estimates(setNames(c(t(coef(fit))), rownames(fit$Hessian)), solve(fit$Hessian, tol = 0))
  },
  phreg = function(formula, data, case) {
    if (!is.null(case$strata)) formula <- update(formula, paste("~ . + strata(", case$strata, ")"))
    if (!is.null(case$cluster)) formula <- update(formula, paste("~ . + cluster(", case$cluster, ")"))
    fit <- coxph(formula, data, ties = if (is.null(case$ties)) "breslow" else case$ties)
    estimates(coef(fit), vcov(fit))
  },
  # Gehan's loss as a median regression on all pairs, with one far row for its linear part.
  aft = function(formula, data, case) with(arrays(formula, data), {
    if (sum(y[, 2]) * nrow(y) > MOST_PAIRS) return(NULL)
    pairs <- expand.grid(i = which(y[, 2] == 1), j = seq_len(nrow(y)))
    rows <- X[pairs$i, -1] - X[pairs$j, -1]
    gaps <- log(y[pairs$i, 1] / y[pairs$j, 1])
    estimates(rq.fit.fnb(rbind(rows, -colSums(rows)), c(gaps, 1e7), eps = 1e-9)$coefficients)
  }),
  lasso = function(formula, data, case) with(arrays(formula, data), {
    family <- c(ols = "gaussian", logit = "binomial", poisson = "poisson", phreg = "cox")
    fit <- glmnet::glmnet(X[, -1], y, family[[case$model]], lambda = case$alpha, thresh = 1e-16)
    estimates(as.matrix(coef(fit))[, 1])
  }),
  increasing = function(formula, data, case) {
    columns <- data[all.vars(formula)]
    means <- tapply(columns[[1]], columns[[2]], mean)
    estimates(setNames(Iso::pava(means, table(columns[[2]])), seq_along(means)))
  })

invisible(lapply(c("MASS", "nnet", "glmnet", "Iso"), loadNamespace))
answers <- lapply(fromJSON("cases.json", simplifyVector = FALSE), function(case) {
  data <- read.csv(case$file, stringsAsFactors = TRUE, na.strings = "")
  weights <- c(case$weights, case$freq_weights)
  data$.weight <- if (is.null(weights)) 1 else data[[weights]]
  formula <- as.formula(gsub("\\bC\\(", "factor(", case$formula))
  said <- character()
  set.seed(0)
  start <- sum(proc.time()[1:2])
  answer <- tryCatch(
    withCallingHandlers(fitters[[case$fitter]](formula, data, case), warning = function(w) {
      said <<- c(said, conditionMessage(w))
      invokeRestart("muffleWarning")
    }),
    error = function(e) { said <<- c(said, conditionMessage(e)); NULL })
  c(answer, list(seconds = sum(proc.time()[1:2]) - start, said = I(unique(said))))
})
write_json(answers, "answers.json", digits = I(15), auto_unbox = TRUE, null = "null", na = "null")
