"""The examples that are not statsmodels scripts, in statsmodels, linearmodels or R."""

import json
import os
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.stats import diagnostic

from benchmarks.textbook.examples import WORK

PEERS = {}
# A fit's estimates and errors, under the names of its terms.
_R_PRELUDE = """
d <- read.csv(commandArgs(TRUE)[1])
fit <- function(m, b = coef(m), v = vcov(m)) list(
  names = as.list(names(b)), params = as.list(unname(b)),
  bse = as.list(unname(sqrt(diag(v)))[seq_along(b)]))
"""


def peer(name):
    def enter(function):
        PEERS[function.__name__] = name, function
        return function

    return enter


def in_r(data, code):
    """The list that ``code`` ends with. MMSTATS_FIXEST_RSCRIPT may name an R with fixest."""
    program = "fixest::" in code and os.environ.get("MMSTATS_FIXEST_RSCRIPT")
    script = f"{_R_PRELUDE}cat(jsonlite::toJSON(local({{{code}}}), digits = NA, auto_unbox = TRUE))"
    with tempfile.TemporaryDirectory() as folder:
        source, rows = Path(folder, "peer.R"), Path(folder, "data.csv")
        source.write_text(script)
        data.to_csv(rows, index=False)
        command = [program or "Rscript", source, rows]
        run = subprocess.run(command, capture_output=True, text=True)
    if run.returncode:
        raise RuntimeError(run.stderr)
    return [
        fit(pd.Series(each["params"], each["names"]), pd.Series(each["bse"], each["names"]))
        if isinstance(each, dict)
        else each
        for each in json.loads(run.stdout)
    ]


def fit(params, bse):
    return SimpleNamespace(params=params, bse=bse)


def two_stage(formula, data, estimator="IV2SLS", cov_type="unadjusted"):
    from linearmodels import iv

    res = getattr(iv, estimator).from_formula(formula, data).fit(cov_type=cov_type, debiased=True)
    return fit(res.params, res.std_errors), res


@peer("statsmodels")
def ch05_multiplier_test_of_sentences(data):
    full = smf.ols("narr86 ~ pcnv + avgsen + tottime + ptime86 + qemp86", data).fit()
    short = smf.ols("narr86 ~ pcnv + ptime86 + qemp86", data).fit()
    return full, full.compare_lm_test(short._results)


@peer("R car")
def ch06_turning_point_in_rooms(data):
    return in_r(
        data,
        """m <- lm(log(price) ~ log(nox) + log(dist) + rooms + I(rooms^2) + stratio, d)
        p <- car::deltaMethod(m, "-b3 / (2 * b4)", parameterNames = paste0("b", 0:5))
        list(fit(m), p$Estimate, p$SE)""",
    )


@peer("statsmodels, by the textbook's steps")
def ch08_robust_multiplier_test(data):
    rest = "pcnv + ptime86 + qemp86 + inc86 + black + hispan"
    u, r1, r2 = (
        smf.ols(f"{left} ~ {rest}", data).fit().resid
        for left in ("narr86", "avgsen", "I(avgsen**2)")
    )
    ones = sm.OLS(np.ones(len(data)), np.column_stack([r1 * u, r2 * u])).fit()
    full = smf.ols(f"narr86 ~ {rest} + avgsen + I(avgsen**2)", data).fit(cov_type="HC0")
    return full, len(data) - ones.ssr


@peer("statsmodels")
def ch08_breusch_pagan_test(data):
    res = smf.ols("price ~ lotsize + sqrft + bdrms", data).fit()
    lm, _, f, pvalue = diagnostic.het_breuschpagan(res.resid, res.model.exog)
    return res, lm, f, pvalue


@peer("R lmtest")
def ch09_reset_test(data):
    return in_r(
        data,
        """m <- lm(price ~ lotsize + sqrft + bdrms, d)
        t <- lmtest::resettest(m)
        list(fit(m), unname(t$statistic), t$p.value)""",
    )


@peer("R quantreg")
def ch09_least_absolute_deviations(data):
    return in_r(
        data,
        """m <- quantreg::rq(rdintens ~ I(sales / 1000) + profmarg, data = d)
        list(fit(m, v = summary(m, se = "nid", covariance = TRUE)$cov))""",
    )


@peer("statsmodels")
def ch12_breusch_godfrey_test(data):
    res = smf.ols("lchnimp ~ lchempi + lgas + lrtwex + befile6 + affile6 + afdec6", data).fit()
    return res, *diagnostic.acorr_breusch_godfrey(res, 3)[2:4]


@peer("linearmodels")
def ch14_training_grants_with_firm_effects(data):
    from linearmodels import PanelOLS

    panel = data.dropna(subset="lscrap").set_index(["fcode", "year"])
    res = PanelOLS.from_formula("lscrap ~ d88 + d89 + grant + grant_1 + EntityEffects", panel).fit()
    return fit(res.params, res.std_errors), res.rsquared_within, res.df_resid


@peer("statsmodels, with dummies")
def ch14_return_to_education_over_time(data):
    years = " + ".join(f"I(educ * (year == {year}))" for year in range(1981, 1988))
    res = smf.ols(f"lwage ~ C(nr) + C(year) + union + married + {years}", data).fit()
    return fit(res.params[-9:], res.bse[-9:]), res.f_test(np.eye(len(res.params))[-7:]).fvalue


@peer("R fixest")
def ch14_union_premium_clustered_by_man(data):
    formula = "lwage ~ expersq + married + union | nr + year"
    return in_r(data, f"list(fit(fixest::feols({formula}, d, cluster = ~nr)))")


@peer("R fixest")
def poisson_with_county_effects(data):
    formula = "murders ~ execs + lpopul + perc1019 + perc2029 | countyid + year"
    tight = "glm.tol = 1e-12, fixef.tol = 1e-10"
    return in_r(data, f"list(fit(fixest::fepois({formula}, d, cluster = ~countyid, {tight})))")


@peer("R survival")
def conditional_logit_of_union_membership(data):
    return in_r(
        data,
        """library(survival)
        m <- clogit(union ~ married + exper + lwage + strata(nr), d)
        list(fit(m), m$loglik[2])""",
    )


@peer("linearmodels")
def ch15_fathers_education_as_an_instrument(data):
    found, res = two_stage("lwage ~ 1 + [educ ~ fatheduc]", data.dropna(subset="lwage"))
    return found, res.rsquared


@peer("R AER")
def ch15_college_proximity(data):
    regions = " + ".join(f"reg66{number}" for number in range(2, 10))
    controls = f"exper + expersq + black + smsa + south + smsa66 + {regions}"
    return in_r(
        data,
        f"""m <- AER::ivreg(lwage ~ {controls} + educ | {controls} + nearc4, data = d)
        list(fit(m), summary(m, diagnostics = TRUE)$diagnostics[1, 3])""",
    )


@peer("R AER")
def ch15_endogeneity_and_overidentification(data):
    return in_r(
        data,
        """m <- AER::ivreg(lwage ~ exper + expersq + educ | . - educ + motheduc + fatheduc,
          data = d)
        list(fit(m), summary(m, diagnostics = TRUE)$diagnostics[, 3:4])""",
    )


@peer("R fixest")
def ch15_training_hours_with_firm_effects(data):
    formula = "lscrap ~ d88 + d89 | fcode | hrsemp ~ grant"
    return in_r(data, f"list(fit(fixest::feols({formula}, d, cluster = ~fcode)))")


@peer("linearmodels")
def ch16_labour_supply_and_wage_offer(data):
    data = data.dropna(subset="lwage")
    supply = "hours ~ 1 + educ + age + kidslt6 + nwifeinc + [lwage ~ exper + expersq]"
    offer = "lwage ~ 1 + educ + exper + expersq + [hours ~ age + kidslt6 + nwifeinc]"
    fits = two_stage(supply, data), two_stage(offer, data), two_stage(supply, data, "IVLIML")
    return [found for found, _ in fits]


@peer("linearmodels")
def ch16_inflation_and_openness(data):
    return two_stage("inf ~ 1 + lpcinc + [open ~ lland]", data, cov_type="robust")[:1]


@peer("R fixest")
def ch16_prison_population_and_crime(data):
    formula = "gcriv ~ gpolpc + gincpc + cunem + cblack + cmetro | year | gpris ~ final1 + final2"
    return in_r(data, f"list(fit(fixest::feols({formula}, d, cluster = ~state)))")


@peer("R AER")
def ch17_hours_by_tobit(data):
    return in_r(
        data,
        f"""library(AER)
        m <- tobit(hours ~ {WORK}, data = d)
        list(fit(m), m$scale, m$loglik[2], mean(pnorm(predict(m) / m$scale)) * coef(m)[-1])""",
    )


@peer("R survival")
def hazard_of_rearrest(data):
    right = "workprg + priors + tserved + felon + alcohol + drugs + black + married + educ + age"
    return in_r(
        data,
        f"""library(survival)
        m <- coxph(Surv(durat, 1 - cens) ~ {right}, d)
        list(fit(m), m$loglik[2])""",
    )


@peer("statsmodels")
def fractional_logit_of_participation_rates(data):
    formula, family = "I(prate / 100) ~ mrate + ltotemp + age + sole", sm.families.Binomial()
    return (smf.glm(formula, data, family=family).fit(cov_type="HC0"),)


@peer("R MASS")
def ordered_probit_of_stock_shares(data):
    # polr differentiates numerically, in steps that suit columns of about unit size.
    return in_r(
        data,
        """d$wealth89 <- d$wealth89 / 100; d$age <- d$age / 100; d$educ <- d$educ / 10
        m <- MASS::polr(
          factor(pctstck) ~ choice + age + educ + female + black + married + wealth89 + prftshr,
          d, method = "probit", Hess = TRUE, control = list(reltol = 1e-15, maxit = 5000))
        units <- c(1, 100, 10, 1, 1, 1, 100, 1, 1, 1)
        list(fit(m, c(coef(m), m$zeta) / units, vcov(m) / outer(units, units)), -m$deviance / 2)""",
    )


@peer("statsmodels, in two steps")
def probit_with_a_control_function(data):
    controls = "educ + exper + expersq + age + kidslt6 + kidsge6"
    data = data.assign(v=smf.ols(f"nwifeinc ~ {controls} + huseduc", data).fit().resid)
    res = smf.probit(f"inlf ~ {controls} + nwifeinc + v", data).fit(disp=0)
    return (res.params["educ":"nwifeinc"],)
