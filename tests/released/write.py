"""Writes the pins with the code of the release, commit e897e12:

    git worktree add ../released e897e12
    python -m tests.released.write ../released

It rewrites pins.json and tests/record/format-1/loaded.json, and saves the samples that
format-1/small lacks. A sample that exists is never written again. What the release refuses to
give has no pin, so that later versions may give it.
"""

import json
import sys
import zipfile
from pathlib import Path

RELEASE = Path(sys.argv[1]).resolve()
sys.path.insert(0, str(RELEASE))

import mmstats  # noqa: E402
from tests.released import cases, figures  # noqa: E402
from tests.released.corrected import among  # noqa: E402

HERE = Path(__file__).parent
SAMPLES = HERE.parent / "record" / "format-1"
SAMPLE_ROWS = 48

CORE = "params bse pvalues conf_int objective df_model df_resid cov_type use_t"
DRAWN = "params bse pvalues conf_int cov_type draws bca band selection_frequency"
PATH = "path.alphas path.params path.objectives path.scores cv_scores()"
WHOLE = f"""names header footer conf_int cov_params() wald predict prediction survival curve band
    equal_slopes margins convergence.converged {PATH}"""
ROUTE = """basic normal bca joint_band contrast wald_terms margins_at_mean margins_by_variable
    lr_test_terms() outliers() odds_ratios() hazard_ratios() time_ratios() pred_table()"""
LOADED = f"""header estimates table notes tidy() cov_params() predict prediction survival curve band
    joint_band bca equal_slopes convergence.converged convergence.method convergence.iterations
    convergence.optimality model.formula model.endog_names model.exog_names {PATH}"""
WITH_ROWS = "bootstrap margins debias"
# Cases and figures that the release itself does not repeat under another BLAS or NumPy.
UNSTABLE = {
    # They use the scores of rows on the fitted plane, whose residuals' signs are rounding.
    "draws-quant* draws-composite-* draws-aft-* quantiles-bootstrap one-of-drawn": "bca",
    "draws-quantreg-wild draws-quantiles-wild draws-composite-wild draws-aft-wild "
    "draws-quantreg-clustered-wild draws-quantreg-frequencies-wild draws-quantreg-*equality-wild": (
        "bse pvalues conf_int draws"
    ),
    "shaped-quantiles": "cov_params() equal_slopes wald contrast wald_terms",
    # The folds' scores differ, and so does the alpha that they choose.
    "quantreg-tv-cv": "*",
    # One estimate is on its way to infinity.
    "separated-poisson": "params",
    "separated-poisson small/separated-poisson*": "prediction",
}


def attributes(result, scalar=False):
    names = [name for name in dir(result) if not name.startswith("_") and name != "path"]
    names = [name for name in names if not callable(getattr(type(result), name, None))]
    if scalar:
        pins = pinned("", result, [name for name in names if name != "local_minima"])
        return [name for name in pins if not isinstance(pins[name], list)]
    return names


def pinned(case, result, names):
    # A fit at a given alpha computes its whole path on demand, which is slow: one case asks.
    if case and hasattr(result, "penalty") and "ols-regularized" not in case:
        chosen = "was chosen by" in " ".join(result.summary().notes)
        names = [name for name in names if chosen or not name.startswith("path.")]
    pins = {}
    for figure in dict.fromkeys(names):
        if any(among(case, where) and among(figure, what) for where, what in UNSTABLE.items()):
            continue
        try:
            pins[figure] = figures.written(figures.read(result, figure))
        except Exception as error:
            expected = "has no pin" in str(error) or isinstance(error, ValueError | AttributeError)
            if case and not expected:
                print(f"{case} {figure}: {error!r:.200}")
    return pins


def figures_of(case, result):
    if isinstance(result, tuple):
        return ["value"]
    if case.endswith("-path"):
        return ["alphas", "alpha", "params", "objectives", "scores"]
    if case in cases.ROUTES:
        return [*attributes(result), *f"{WHOLE} {ROUTE}".split()]
    if case.startswith("dask"):
        return f"{CORE} draws nobs header footer predict".split()
    if case in cases.VARIANTS:
        return [*attributes(result, scalar=True), *f"{CORE} {DRAWN} {WHOLE}".split()]
    if case.startswith("draws"):
        return [*DRAWN.split(), "footer"]
    return [*attributes(result, scalar=True), *f"{CORE} {PATH} curve wald footer".split()]


def dump(pins, file):
    lines = (f'"{name}":{json.dumps(each, separators=(",", ":"))}' for name, each in pins.items())
    file.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_pins():
    pins = {}
    for case, program in cases.CASES.items():
        if case.startswith("saved-twice"):
            continue
        result = program(cases.rows())
        if found := pinned(case, result, figures_of(case, result)):
            pins[case] = found
    dump(pins, HERE / "pins.json")


def write_samples():
    (SAMPLES / "small").mkdir(exist_ok=True)
    for case, program in (cases.ROUTES | cases.VARIANTS).items():
        # The routes without rows are those in format-1 itself.
        keeps = [True] if case in cases.ROUTES else [False, True]
        for keep in [False] if case.startswith("dask") or case.endswith("bare") else keeps:
            file = SAMPLES / "small" / f"{case}{'.rows' * keep}.mmstats"
            if not file.exists():
                program(cases.rows(SAMPLE_ROWS)).save(file, keep_data=keep)


def write_loaded():
    pins = {}
    for file in sorted(SAMPLES.rglob("*.mmstats")):
        name = file.relative_to(SAMPLES).with_suffix("").as_posix()
        result = mmstats.load(file, namespace=cases.NAMESPACE)
        extra = WITH_ROWS.split() if name.endswith(".rows") else []
        pins[name] = pinned(name, result, [*attributes(result), *LOADED.split(), *extra])
        # Only the notes that the file itself holds: the others are the wording of a version.
        with zipfile.ZipFile(file) as archive:
            document = archive.read("result.json").decode()
        notes = pins[name].pop("notes", "").split("|")
        if held := [note for note in notes if note and json.dumps(note) in document]:
            pins[name]["notes"] = "|".join(held)
    dump(pins, SAMPLES / "loaded.json")


if __name__ == "__main__":
    assert Path(mmstats.__file__).is_relative_to(RELEASE), mmstats.__file__
    with figures.quietly():
        write_pins()
        write_samples()
        write_loaded()
