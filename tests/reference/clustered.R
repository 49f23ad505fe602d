# clubSandwich's CR2 and CR3, with Satterthwaite degrees of freedom and the HTZ test.
# Run from this directory: Rscript clustered.R
suppressMessages(library(clubSandwich))
set.seed(1)
firm <- rep(1:11, c(4, 5, 6, 6, 8, 9, 10, 12, 15, 20, 35))
n <- length(firm)
d <- data.frame(firm, year = sample(1:5, n, TRUE), x = rnorm(11)[firm] + rnorm(n) / 2, z = rnorm(n),
                v = rexp(n), w = runif(n, 0.3, 3))
eta <- 0.4 * d$x - 0.3 * d$z + rnorm(11)[firm] / 2
d <- round(cbind(d, y = eta + rnorm(n), hit = rbinom(n, 1, plogis(eta)), count = rpois(n, exp(eta + 1))), 3)
exact <- glm.control(epsilon = 1e-14, maxit = 100)
# One more step from the optimum, so that the weights that glm keeps are those at its estimates.
settled <- function(formula, family) {
  glm(formula, family, d, start = coef(glm(formula, family, d, control = exact)), control = exact)
}
fits <- list(
  ols = lm(y ~ x + z + v, d),
  weighted = lm(y ~ x + z + v, d, weights = w),
  nested = lm(y ~ x + z + v + factor(firm), d),
  crossing = lm(y ~ x + z + v + factor(year), d),
  both = lm(y ~ x + z + v + factor(firm) + factor(year), d),
  logit = settled(hit ~ x + z + v, binomial),
  poisson = settled(count ~ x + z + v, poisson)
)
slopes <- c("x", "z", "v")
frozen <- function(fit, type) {
  V <- vcovCR(fit, cluster = d$firm, type = type)
  each <- coef_test(fit, V, coefs = slopes)
  joint <- Wald_test(fit, constrain_zero(slopes), V, test = "HTZ")
  list(cov = as.matrix(V)[slopes, slopes], df = each$df_Satt, p = each$p_Satt,
       joint = c(joint$Fstat, joint$df_denom, joint$p_val))
}
found <- list(version = as.character(packageVersion("clubSandwich")), data = as.list(d),
              CR2 = lapply(fits, frozen, "CR2"),
              CR3 = lapply(fits[c("ols", "weighted", "crossing", "logit", "poisson")], frozen, "CR3"))
writeLines(jsonlite::toJSON(found, digits = I(12), auto_unbox = TRUE), "clustered.json")
