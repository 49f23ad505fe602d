# Frozen lasso fits of glmnet. From the repository's root:
#   Rscript tests/reference/penalized.R
suppressMessages({library(glmnet); library(jsonlite)})
load_data <- function(name) {
  data <- read.csv(file.path("datasets", paste0(name, ".csv")))
  data$w <- 0.5 + (seq_len(nrow(data)) - 1) %% 4 / 2
  data
}
wages <- load_data("wages"); election <- load_data("election")
articles <- load_data("articles"); rossi <- load_data("recidivism")
voters <- ~ ideology + age + education + income + tv_news + population
cases <- list(
  ols = list(wages, ~ education + experience + gender + union + occupation, log(wages$wage), "gaussian"),
  logit = list(election, voters, factor(election$vote), "binomial"),
  poisson = list(articles, ~ gender + married + kids + prestige + mentor, articles$articles, "poisson"),
  mnlogit = list(election, voters, factor(election$party), "multinomial"),
  phreg = list(rossi, ~ aid + age + race + worked + married + parole + priors,
               cbind(time = rossi$week, status = rossi$arrest), "cox"))
alphas <- c(0.06, 0.02, 0.004)

fits <- lapply(cases, function(case) {
  X <- model.matrix(case[[2]], case[[1]])[, -1]
  one <- function(...) {
    fit <- glmnet(X, case[[3]], case[[4]], lambda = alphas, thresh = 1e-20, maxit = 1e8, ...)
    coefs <- coef(fit)
    if (is.list(coefs)) coefs <- do.call(rbind, lapply(coefs[-1], function(b) b - coefs[[1]]))
    unname(t(as.matrix(coefs)))
  }
  list(plain = one(), weighted = one(weights = case[[1]]$w), raw = one(standardize = FALSE),
       top = glmnet(X, case[[3]], case[[4]])$lambda[1])
})
write_json(list(version = as.character(packageVersion("glmnet")), alphas = alphas, fits = fits),
           "tests/reference/penalized.json", digits = I(10), auto_unbox = TRUE)
