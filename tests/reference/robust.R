# lmrob on Boston house prices, where the loss has two basins. From the repository's root:
#   Rscript tests/reference/robust.R
suppressMessages({library(robustbase); library(jsonlite)})
data <- MASS::Boston[c("medv", "crim", "zn", "indus", "nox", "rm", "age", "dis")]
set.seed(1)
fit <- lmrob(medv ~ ., data, nResample = 3000, k.max = 5000, max.it = 5000, rel.tol = 1e-11)
write_json(list(data = as.list(data), params = unname(coef(fit)), scale = fit$scale),
           "tests/reference/robust.json", digits = 10, auto_unbox = TRUE)
