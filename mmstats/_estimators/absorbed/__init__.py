"""Any estimator with absorbed fixed effects."""
