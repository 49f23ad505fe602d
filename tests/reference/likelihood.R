# Frozen values for logit, poisson, mnlogit, rlm and phreg. From the repository's root:
#   Rscript tests/reference/likelihood.R
suppressMessages({
  library(survival); library(robustbase); library(sandwich); library(nnet); library(jsonlite)
})
load_data <- function(name) {
  data <- read.csv(file.path("datasets", paste0(name, ".csv")))
  data$w <- 0.5 + (seq_len(nrow(data)) - 1) %% 4 / 2
  data$g <- (seq_len(nrow(data)) - 1) %% 30
  data
}
se <- function(v) unname(sqrt(diag(v)))
rossi <- load_data("recidivism"); heart <- load_data("heart")
tight <- coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 50)

cox <- list()
for (ties in c("breslow", "efron")) {
  record <- function(fit) list(
    params = unname(coef(fit)), bse = se(fit$var), llf = fit$loglik[2], llnull = fit$loglik[1],
    martingale = unname(head(residuals(fit), 40)), concordance = unname(fit$concordance["concordance"]))
  plain <- coxph(Surv(week, arrest) ~ aid + age + priors, rossi, ties = ties, control = tight)
  strata <- coxph(Surv(week, arrest) ~ aid + age + priors + strata(worked), rossi, ties = ties,
                  control = tight)
  late <- coxph(Surv(start, stop, event) ~ age + year + transplant + strata(surgery), heart,
                ties = ties, control = tight)
  new <- data.frame(aid = c("no", "yes"), age = c(20, 35), priors = c(5, 0))
  curves <- survfit(plain, new)
  cox[[ties]] <- list(
    plain = record(plain), strata = record(strata), late = record(late),
    robust = record(update(plain, robust = TRUE)),
    cluster = record(update(strata, cluster = g)),
    late_cluster = record(update(late, cluster = id)),
    weighted = record(update(strata, weights = w, robust = TRUE)),
    offset = record(update(plain, . ~ . + offset(w))),
    baseline = as.list(basehaz(plain, centered = FALSE)),
    curves = list(time = curves$time, survival = unname(curves$surv)),
    schoenfeld = unname(residuals(plain, "schoenfeld")))
}

mm <- function(formula, data) {
  set.seed(1)
  fit <- lmrob(formula, data, control = lmrob.control(
    nResample = 5000, k.max = 5000, max.it = 500, refine.tol = 1e-10, rel.tol = 1e-10))
  list(params = unname(coef(fit)), bse = se(vcov(fit)), scale = fit$scale)
}
lmrob_fits <- list(
  stars = mm(log_light ~ log_te, load_data("stars")),
  hbk = mm(y ~ x1 + x2 + x3, load_data("hbk")),
  stackloss = mm(stack_loss ~ air_flow + water_temp + acid_conc, load_data("stackloss")),
  engel = mm(foodexp ~ income, load_data("engel")),
  wages = mm(log(wage) ~ gender + union + education + experience, load_data("wages")))

sampled <- function(fit) list(params = unname(coef(fit)), bse = se(vcovHC(fit, "HC0")))
exact <- glm.control(epsilon = 1e-14)
election <- load_data("election")
weighted <- list(
  logit = sampled(glm(vote == "Dole" ~ ideology + age + income, quasibinomial, election,
                      weights = w, control = exact)),
  poisson = sampled(glm(articles ~ gender + kids + mentor, poisson, load_data("articles"),
                        weights = w, control = exact)),
  mnlogit = list(params = unname(t(coef(multinom(
    party ~ ideology + age + income, election, weights = w, trace = FALSE, reltol = 1e-16,
    maxit = 2000))))))

versions <- sapply(c("survival", "robustbase", "sandwich", "nnet"),
                   function(name) as.character(packageVersion(name)), simplify = FALSE)
write_json(list(versions = versions, cox = cox, lmrob = lmrob_fits, weighted = weighted),
           "tests/reference/likelihood.json", digits = I(12), auto_unbox = TRUE)
