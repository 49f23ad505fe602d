"""For mypy, not to be run: each misspelt keyword must be an error, or its ignore is unused."""

import mmstats

data = mmstats.datasets.load("engel")
model = mmstats.quantreg("foodexp ~ income", data, weights="income")
result = mmstats.ols("foodexp ~ income", data).fit(cluster="income", maxiter=5)
model.fit_regularized("scad", n_alphas=5, q=0.3).curve_band(simultaneous=True)

mmstats.probit("y ~ x", data, wieghts="w")  # type: ignore[call-arg]
mmstats.ols("y ~ x", data, offset="w")  # type: ignore[call-arg]
mmstats.Poisson(data["y"], data[["x"]], exposur=None)  # type: ignore[call-arg]
model.fit(clutser="g")  # type: ignore[call-arg]
model.fit_regularized("lasso", n_alpha=5)  # type: ignore[call-arg]
model.fit_path(fold=5)  # type: ignore[call-arg]
model.fit_constrained("x = 0", covtype="iid")  # type: ignore[call-arg]
result.bootstrap(rep=9)  # type: ignore[call-arg]
result.plot_fit(bands=False)  # type: ignore[call-arg]
result.curve_band(simultanous=True)  # type: ignore[call-arg]
