"""What a referee would object to in one fit, and which warnings answer each objection."""

import re
import traceback
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mmstats
from benchmarks.sweep.models import MODELS, Model
from benchmarks.sweep.problems import Problem

KINDS = ("noise", "bootstrap", "scale", "seed", "undefined", "exception", "foreign warning")
ROUNDING = 1e-11  # of the response's size: a term that moves the fit less is rounding noise
FOLD = 3.0
SEEDS, SEED_SHIFT = (1, 2), 0.25  # the shift is in standard errors
QUICK_REPS, FULL_REPS = 24, 99  # a gap under tenfold in few replicates is confirmed in more

Warned = list[warnings.WarningMessage]
NO_FIT = (mmstats.DegenerateFitWarning, mmstats.SeparationWarning, mmstats.ConvergenceWarning)
# Besides those classes, the words by which a warning bears on a kind of flag.
BEARS_ON = {
    "noise": r"rounding|mass point|fit is exact|many of them tie",
    "bootstrap": r"errors?\b|interval|mass point",
    "scale": r"\bscale\b|\bMM\b",
    "seed": r"\bseed|\bminim(a|um)\b",
    "undefined": r"not defined|undefined|NaN|no (standard )?(error|test)|mass point",
}


@dataclass(frozen=True)
class Flag:
    kind: str
    detail: str
    answer: str | None = None  # the warning that bears on it


@dataclass(frozen=True)
class Run:
    """A result, its table of estimates, and all that it warned of."""

    result: Any
    table: pd.DataFrame
    warned: Warned


def _flat(values: Any) -> pd.Series:
    """Coefficients by term; a multinomial's classes follow one another."""
    return pd.concat([values[each] for each in values]) if values.ndim == 2 else values


def _run(make: Callable[[], Any], has_errors: bool) -> Run:
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        result = make()
        names = ("params", "bse", "pvalues") if has_errors else ("params",)
        columns = {name: _flat(getattr(result, name)) for name in names}
        str(result.summary())
    values = {name: column.to_numpy() for name, column in columns.items()}
    table = pd.DataFrame(values, columns["params"].index)
    return Run(result, table.reindex(columns=["params", "bse", "pvalues"]), warned)


def answer(kind: str, warned: Warned, term: str = "", ratio: float = 0.0) -> str | None:
    """The first warning of ours that bears on a flag of this kind."""
    for each in warned:
        text, category = str(each.message), each.category
        if lost := re.match(r"(\d+) of (\d+) replicates (failed|lost)", text):
            # Losing replicates can explain an error that is too small, but not one too large.
            many = 10 * int(lost[1]) >= int(lost[2]) and lost[3] == "failed"
            bears = (
                kind in ("bootstrap", "undefined") and ratio < 1 and (many or repr(term) in text)
            )
        elif issubclass(category, mmstats.InferenceWarning):
            bears = bool(re.search(BEARS_ON[kind], text))
        else:
            bears = issubclass(category, NO_FIT)
        if bears:
            return f"{category.__name__}: {text}"
    return None


def _rounding(table: pd.DataFrame, problem: Problem) -> np.ndarray:
    """For each coefficient, the size below which it is rounding noise."""
    sizes = np.array([problem.sizes.get(term, 1.0) for term in table.index])
    return ROUNDING * problem.sizes.get("response", 1.0) / sizes


def _noise(run: Run, problem: Problem, warned: Warned) -> Iterator[Flag]:
    table = run.table
    tiny = np.minimum(table.params.abs(), table.bse) <= _rounding(table, problem)
    for term, row in table[tiny & (table.pvalues < 0.05)].head(1).iterrows():
        detail = f"{term} = {row.params:.3g} with error {row.bse:.3g}, p = {row.pvalues:.2g}"
        yield Flag("noise", detail, answer("noise", warned))


def _undefined(run: Run, warned: Warned) -> Iterator[Flag]:
    for term in run.table.index[~np.isfinite(run.table.bse) & run.table.params.notna()][:1]:
        yield Flag("undefined", f"{term} has no error", answer("undefined", warned, term))


def _gaps(fit: Run, boot: Run, problem: Problem) -> pd.Series:
    """The bootstrap's errors over the sandwich's where they are far apart, worst first."""
    floor = _rounding(fit.table, problem)
    ratios = np.maximum(boot.table.bse, floor) / np.maximum(fit.table.bse.to_numpy(), floor)
    far = ratios[(ratios > FOLD) | (ratios < 1 / FOLD)]
    return far.sort_values(key=lambda each: -np.abs(np.log(each)))


def _scale(fit: Run, problem: Problem) -> Iterator[Flag]:
    linear = (re.sub(r"^(?!log)\w+\((.*)\)$", r"\1", term) for term in problem.terms)
    plain = Problem(problem.kind, problem.response, tuple(linear), problem.frame)
    mm = _run(lambda: MODELS["mm"].fit(plain), False).result.scale
    if fit.result.scale < mm / FOLD:
        detail = f"scale {fit.result.scale:.3g} where MM has {mm:.3g}"
        yield Flag("scale", detail, answer("scale", fit.warned))


def _shift(one: Run, other: Run, problem: Problem) -> float:
    """The largest difference of two fits' estimates, in standard errors where they have any."""
    floor = 1e7 * _rounding(one.table, problem)
    errors = np.fmin(one.table.bse.to_numpy(), other.table.bse.to_numpy())
    gaps = np.abs(one.table.params.to_numpy() - other.table.params.to_numpy())
    gaps[gaps <= _rounding(one.table, problem)] = 0
    return float(np.nanmax(gaps / np.where(errors > 0, errors, floor), initial=0))


def _seed(runs: list[Run], problem: Problem) -> Iterator[Flag]:
    """Answered only if the fits that keep silent agree, since a user sees just one."""
    moved = [pair for pair in combinations(runs, 2) if _shift(*pair, problem) > SEED_SHIFT]
    if moved:
        answers = [answer("seed", one.warned + other.warned) for one, other in moved]
        shift = max(_shift(*pair, problem) for pair in moved)
        detail = f"an estimate moves by {shift:.2g} errors between seeds"
        yield Flag("seed", detail, answers[0] if all(answers) else None)


def _checks(model: Model, problem: Problem, runs: list[Run]) -> Iterator[Flag]:
    has_errors = model.method == "fit"

    def run(make: Callable[[], Any]) -> Run:
        runs.append(_run(make, has_errors))
        return runs[-1]

    fit = run(lambda: model.fit(problem))
    if model.robust and model != MODELS["mm"]:
        yield from _scale(fit, problem)
    if not has_errors:  # and the seed of a penalized fit draws its folds, so it may matter
        return
    yield from _noise(fit, problem, fit.warned)
    yield from _undefined(fit, fit.warned)
    if model.robust:
        others = [run(lambda seed=seed: model.fit(problem, seed=seed)) for seed in SEEDS]
        yield from _seed([fit, *others], problem)
    boot = run(lambda: fit.result.bootstrap(reps=QUICK_REPS, seed=0))
    doubtful = _gaps(fit, boot, problem).between(0.1, 10)
    if len(doubtful) and doubtful.all() and not answer("bootstrap", fit.warned):
        boot = run(lambda: fit.result.bootstrap(reps=FULL_REPS, seed=0))
    warned = fit.warned + boot.warned
    for flag in (*_noise(boot, problem, warned), *_undefined(boot, warned)):
        yield Flag(flag.kind, f"in the bootstrap, {flag.detail}", flag.answer)
    gaps = [
        Flag(
            "bootstrap",
            f"the bootstrap error of {term} is {ratio:.3g} times the sandwich's",
            answer("bootstrap", warned, term, ratio),
        )
        for term, ratio in _gaps(fit, boot, problem).items()
    ]
    yield from sorted(gaps, key=lambda flag: flag.answer is not None)[:1]


def _is_ours(error: Exception) -> bool:
    """Whether mmstats raised it on purpose, as a refusal."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    return (
        isinstance(error, ValueError | NotImplementedError)
        and not isinstance(error, np.linalg.LinAlgError)
        and Path(mmstats.__file__).parent in Path(last.filename).parents
        and (last.line or "").startswith("raise ")
    )


def examine(model: Model, problem: Problem) -> tuple[list[Flag], str | None]:
    """The flags of one fit, at most one of a kind, and the refusal that ended it, if any."""
    flags: list[Flag] = []
    runs: list[Run] = []
    refusal = None
    try:
        for flag in _checks(model, problem, runs):
            flags.append(flag)  # one by one, to keep those that precede an exception
    except Exception as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        text = f"{type(error).__name__}: {error}"
        if _is_ours(error):
            refusal = text
        else:
            flags.append(Flag("exception", f"{text} ({Path(last.filename).name}:{last.lineno})"))
    for each in (each for run in runs for each in run.warned):
        if not issubclass(each.category, mmstats.MMStatsWarning):
            where = f"{Path(each.filename).name}:{each.lineno}"
            flags.append(Flag("foreign warning", f"{each.message!r} ({where})"))
    unanswered_last = sorted(flags, key=lambda flag: flag.answer is None)
    return list({flag.kind: flag for flag in unanswered_last}.values()), refusal
