"""Absorbed fixed effects by formula, with errors clustered by unit."""

import os
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import mmstats
from benchmarks.harness import Case, Data, Peer

# fixest may live in another R than the other peers.
FIXEST_RSCRIPT = os.environ.get("MMSTATS_FIXEST_RSCRIPT", "Rscript")
THREADS = os.environ.get("OMP_NUM_THREADS", os.cpu_count())
YEARS = 10
SLOPES = np.array([0.5, -0.3, 0.2, 0.0, 0.1])
COLUMNS = [f"x{j}" for j in range(SLOPES.size)]
FACTORS = ["unit", "year", "firm"]
FIRMS = {
    "random": "firms at random",
    "seldom": "firms that workers seldom leave",
    "ring": "firms in a ring",
}

R_FRAME = f"""
setFixest_nthreads({THREADS}); setFixest_notes(FALSE); storage.mode(codes) <- "integer"
frame <- data.frame(y, X, codes)
names(frame) <- c("y", paste0("x", 1:ncol(X) - 1), c("unit", "year", "firm")[1:ncol(codes)])
"""
# The columns, every unit, and every year but the first, in SparseM's format.
R_DUMMIES = """
rows <- seq_along(y); later <- codes[, 2] > 0; units <- max(codes[, 1]) + 1
A <- as.matrix.csr(new("matrix.coo",
  dimension = as.integer(c(length(y), ncol(X) + units + max(codes[, 2]))),
  ra = c(X, rep(1, length(y) + sum(later))),
  ia = c(rep(rows, ncol(X)), rows, rows[later]),
  ja = as.integer(c(col(X), ncol(X) + 1 + codes[, 1], ncol(X) + units + codes[later, 2]))))
"""


def firms(kind: str, unit: np.ndarray, year: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A firm for 200 rows, at random; or one for 100, with a share of workers who move once."""
    if kind == "random":
        return rng.integers(unit.size // 200, size=unit.size)
    count, units = unit.size // 100, unit.size // YEARS
    home = rng.integers(count, size=units)
    away = (home + 1) % count if kind == "ring" else rng.integers(count, size=units)
    moves = rng.random(units) < (0.3 if kind == "ring" else 0.1)
    has_moved = moves[unit] & (year >= rng.integers(1, YEARS, size=units)[unit])
    return np.where(has_moved, away[unit], home[unit])


def panel(n: int, response: str = "normal", third: str | None = None) -> Data:
    """Ten years of each unit, and five columns that are correlated with the effects."""
    rng = np.random.default_rng(0)
    codes = list(np.divmod(np.arange(n), YEARS))
    codes += [] if third is None else [firms(third, *codes, rng)]
    effects = sum(rng.normal(size=each.max() + 1)[each] for each in codes) / 2
    X = rng.normal(size=(n, SLOPES.size)) + effects[:, None] / 2
    eta = X @ SLOPES + effects
    if response == "count":
        y = 1.0 * rng.poisson(np.exp(eta))
    elif response == "binary":
        y = 1.0 * (rng.random(n) < expit(eta))
    else:
        y = eta + rng.normal(size=n) + 10 * (response == "shifted") * (rng.random(n) < 0.1)
    factors = dict(zip(FACTORS, codes, strict=False))
    frame = pd.DataFrame(X, columns=COLUMNS).assign(y=y, **factors)
    formula = f"y ~ {' + '.join(COLUMNS)} | {' + '.join(factors)}"
    return Data(X=X, y=y, codes=np.transpose(codes), frame=frame, formula=formula)


def clustered(model: str, d: Data) -> np.ndarray:
    result = getattr(mmstats, model)(d.formula, d.frame).fit(cluster="unit")
    return np.column_stack([result.params, result.bse])


def median(d: Data) -> np.ndarray:
    """Without errors, as its peer has none."""
    return np.asarray(mmstats.quantreg(d.formula, d.frame).fit(q=0.5).resid)


def check(d: Data, resid: np.ndarray) -> float:
    return float(np.abs(resid).mean() / 2)


def slopes_size(d: Data, table: np.ndarray) -> float:
    """No objective can be had from the slopes alone, so their length stands for one."""
    return float(np.linalg.norm(np.asarray(table)[:, 0]))


def fixest(call: str, third: str | None, goal: float, more: str = "") -> Peer:
    factors = " + ".join(FACTORS[: 2 if third is None else 3])
    fit = f"{call}(y ~ {' + '.join(COLUMNS)} | {factors}, frame, cluster = ~unit{more})"
    run = f"as.matrix(coeftable({fit}))[, 1:2]"
    return Peer("R fixest", run, "fixest", R_FRAME, goal=goal, limit=20, rscript=FIXEST_RSCRIPT)


def pyfixest(call: str, goal: float, demeaner: str | None = None, **options: str) -> Peer:
    def run(d: Data) -> np.ndarray:
        import pyfixest

        chosen = {} if demeaner is None else {"demeaner": getattr(pyfixest, demeaner)()}
        fit = getattr(pyfixest, call)(
            d.formula, d.frame, vcov={"CRV1": "unit"}, **options, **chosen
        )
        return np.column_stack([fit.coef(), fit.se()])

    name = "pyfixest" if demeaner is None else f"pyfixest, {demeaner}"
    return Peer(name, run, "pyfixest", goal=goal, compiles=True, limit=20)


def at_two_sizes(n: int, response: str) -> Data:
    return Data(**vars(panel(n, response)), tenth=panel(n // 10, response))


def on_a_tenth(work: Callable[[Data], object]) -> Peer:
    return Peer("a tenth of the rows", lambda d: work(d.tenth), target=1 / 15, compiles=True)


def cases(quick: bool) -> Iterator[Case]:
    n = 2000 if quick else 1_000_000
    ols = partial(clustered, "ols")

    def case(name: str, response: str, third: str | None, *details: object) -> Case:
        name = f"{name}, unit + year{' + ' + FIRMS[third] if third else ''}, {n:,} rows"
        return Case(name, partial(panel, n, response, third), *details)

    for third, goal in {None: 2, "random": 1, "seldom": 3, "ring": 3}.items():
        rivals = [fixest("feols", third, goal)]
        # On weak links pyfixest's default takes over ten minutes, and cannot be interrupted.
        demeaners = ["LsmrDemeaner"] + [None] * (third in (None, "random"))
        rivals += [pyfixest("feols", goal, demeaner) for demeaner in demeaners]
        yield case("least squares", "normal", third, ols, rivals, slopes_size)

    rivals = [fixest("fepois", None, 2), pyfixest("fepois", 2)]
    yield case("Poisson", "count", None, partial(clustered, "poisson"), rivals, slopes_size)
    rivals = [fixest("feglm", None, 2, ', family = "logit"'), pyfixest("feglm", 2, family="logit")]
    yield case("logit", "binary", None, partial(clustered, "logit"), rivals, slopes_size)

    rows = max(n // 10, 2000)
    run = "y - A %*% rq.fit.sfn(A, y, tau = 0.5)$coefficients"
    sfn = Peer("R rq, sfn", f"as.matrix({run})", "quantreg", R_DUMMIES, goal=10, limit=20)
    name = f"exact quantile, unit + year, {rows:,} rows"
    yield Case(name, partial(panel, rows), median, [sfn], check, 1e-8)

    own = Peer("our least squares", ols, goal=1 / 15, same_objective=False, compiles=True)
    yield case("L2E", "shifted", None, partial(clustered, "l2e"), [own])

    growth = {"ols": "normal", "poisson": "count", "quantreg": "normal", "l2e": "shifted"}
    for model, response in growth.items():
        work = partial(clustered, model)
        # The data are eight columns to the design's five, and are counted in the peak.
        memory = (5 * 8 - 3) / SLOPES.size
        data = partial(at_two_sizes, n, response)
        yield Case(f"growth of {model}, {n:,} rows", data, work, [on_a_tenth(work)], memory=memory)
