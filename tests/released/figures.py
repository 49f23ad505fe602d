"""What is read from a result, how it is written down, and how two readings are compared.

A pin is a scalar, or a list of a description and numbers. Long arrays are kept as a digest.
"""

import re
import warnings
import zlib
from contextlib import contextmanager
from numbers import Real

import dask
import numpy as np
import pandas as pd

import mmstats
from tests.released.corrected import is_corrected

TOLERANCE = 1e-6
# These are compared in units of the fit's median standard error; the rest in their own size.
IN_ERRORS = ("params", "conf_int", "draws", "basic", "normal", "bca")
OF_THE_SOLVER = ("Date:", "Solver:", "Iterations:", "Optimality:")
_LONGEST = 15
_NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")


@contextmanager
def quietly():
    """Without the package's warnings, and with Dask in this thread."""
    with warnings.catch_warnings(), dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("ignore", mmstats.MMStatsWarning)
        yield


def _new(result):
    """Three rows to predict, one with a missing value, in the form that the model was given."""
    new = pd.DataFrame({"x": [2.1, np.nan, 3.7], "z": [0.3, -1, -0.6], "g": ["a", "b", "c"]})
    new = new.assign(w=[1.5, 1, 0.7], dose=[1, 0, 3], **{f"v{j}": 0.1 * j for j in range(16)})
    if result.model.formula is None:
        return new[["x", "z", "dose"][: len(result.params)]].to_numpy()
    return new


def _header(result):
    cells = [row[at : at + 2] for at in (0, 2) for row in result.summary().tables[0].data]
    return "|".join(" ".join(pair) for pair in cells if pair[0] not in ("", *OF_THE_SOLVER))


def _table(result):
    return re.sub(r"\s+", " ", re.sub(r"[-=]{3,}", "|", mmstats.table([result]).as_text()))


def _wald(result):
    test = result.wald_test(np.eye(result.params.size)[-2:])
    return test.statistic, test.pvalue


def _contrast(result):
    test = result.t_test(np.eye(result.params.size)[-2:].sum(axis=0))
    return np.hstack([np.ravel(each) for each in (test.effect, test.sd, test.pvalue)])


def _with_exog(method, result, **options):
    return getattr(result, method)(exog=_new(result), **options)


def _curves(read):
    return lambda result: read(result, "dose" if "(dose" in str(result.model.formula) else "x")


# Any other name is that of an attribute, or with "()" of a method, and may be dotted.
READERS = {
    "names": lambda r: "|".join(map(str, r.params.index)),
    "header": _header,
    "footer": lambda r: _table(r).split("|")[-2].strip(),
    "table": _table,
    "estimates": lambda r: "|".join(
        " ".join(row) for t in r.summary().tables[1:] for row in t.data
    ),
    "notes": lambda r: r.summary().notes,
    "conf_int": lambda r: r.conf_int(),
    "basic": lambda r: r.conf_int(0.4, method="basic"),
    "normal": lambda r: r.conf_int(0.4, method="normal"),
    "bca": lambda r: r.conf_int(0.4, method="bca"),
    "wald": _wald,
    "contrast": _contrast,
    "wald_terms": lambda r: r.wald_test_terms().table,
    "predict": lambda r: _with_exog("predict", r),
    "prediction": lambda r: _with_exog("get_prediction", r).summary_frame(),
    "survival": lambda r: r.predict_survival(_new(r), [0.5, 1.5]),
    "equal_slopes": lambda r: tuple(r.test_equal_slopes()),
    "curve": _curves(lambda r, x: r.curve(x)),
    "band": _curves(lambda r, x: r.curve_band(x, 0.4)),
    "joint_band": _curves(lambda r, x: r.curve_band(x, 0.4, simultaneous=True)),
    "margins": lambda r: r.get_margeff().tidy(),
    "margins_at_mean": lambda r: r.get_margeff("mean", "eydx", dummy=True).tidy(),
    "margins_by_variable": lambda r: r.get_margeff(by="variable").tidy(),
    "bootstrap": lambda r: r.bootstrap(reps=3, seed=0).draws,
    "debias": lambda r: r.debias().tidy(),
    "penalty": lambda r: repr(r.penalty),
    "value": lambda r: r,
}


def read(result, figure):
    if figure in READERS:
        return READERS[figure](result)
    for step in figure.split("."):
        result = getattr(result, step.removesuffix("()"))
        result = result() if step.endswith("()") else result
    return result


def _digest(values):
    """The first values, and sums in which every value and its place count."""
    if values.size <= _LONGEST:
        return values
    waves = np.cos(np.outer([1, 2.3, 3.7], np.arange(values.size))) / np.sqrt(values.size)
    finite = np.isfinite(values)
    return np.r_[values[:3], waves @ np.where(finite, values, 0), waves[0] @ ~finite]


def _number(value):
    return float(f"{value:.9g}") if np.isfinite(value) else str(float(value))


def written(value):
    """The pin of a value. Raises a TypeError for what is no text, number, array or frame."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real):
        return _number(value)
    if isinstance(value, list | tuple) and all(isinstance(each, str) for each in value):
        return "|".join(value)
    if not isinstance(value, pd.Series | pd.DataFrame | np.ndarray | list | tuple):
        raise TypeError(f"{type(value).__name__} has no pin")
    description = "x".join(map(str, np.shape(value)))
    if isinstance(value, pd.Series | pd.DataFrame):
        frame = pd.DataFrame(value).infer_objects()
        numbers = frame.select_dtypes(["number", "bool"])
        text = frame.select_dtypes(exclude=["number", "bool"]).to_numpy().ravel()
        labels = [each for axis in (*value.axes, text) for each in axis]
        # Labels that are numbers, such as a path's alphas, are themselves computed.
        labels = " ".join(
            f"{each:.3g}" if isinstance(each, float) else str(each) for each in labels
        )
        description, value = f"{description} #{zlib.crc32(labels.encode()) % 2**16:x}", numbers
    return [description, *map(_number, _digest(np.asarray(value, float).ravel()))]


def _same_text(ours, pinned):
    """Printed numbers may differ by one in their last digit."""
    ours, pinned = _NUMBER.split(ours), _NUMBER.split(pinned)
    if ours[::2] != pinned[::2]:
        return False
    for first, second in zip(ours[1::2], pinned[1::2], strict=True):
        digits, _, power = second.partition("e")
        decimals = len(digits.partition(".")[2])
        unit = 10.0 ** (int(power or 0) - decimals) if decimals else 0
        if abs(float(first) - float(second)) > 1.01 * unit + 1e-10:
            return False
    return True


def _same(ours, pinned, error):
    if isinstance(pinned, str) and isinstance(ours, str):
        return _same_text(ours, pinned)
    if isinstance(pinned, float) and isinstance(ours, float):
        return abs(ours - pinned) <= TOLERANCE * (abs(pinned) + 1e-3)
    if not (isinstance(pinned, list) and isinstance(ours, list) and ours[0] == pinned[0]):
        return ours == pinned
    if len(ours) != len(pinned):
        return False
    ours, pinned = np.array(ours[1:], float), np.array(pinned[1:], float)
    size = np.abs(pinned[np.isfinite(pinned)]).max(initial=1e-3)
    # The relative part of the first allows only for the nine digits that are written.
    rtol, atol = (2e-8, TOLERANCE * error) if error else (TOLERANCE, TOLERANCE * min(size, 1))
    return np.allclose(ours, pinned, rtol, atol, equal_nan=True)


def _median_error(pins):
    errors = pins.get("bse")
    errors = np.array(errors[1:] if isinstance(errors, list) else [], float)
    errors = errors[np.isfinite(errors) & (errors > 1e-8)]
    return np.median(errors) if errors.size else 0.1


def differences(case, result, pins):
    """A line for each figure of the result that is not as pinned."""
    lines, error = [], _median_error(pins)
    for figure, pinned in pins.items():
        if is_corrected(case, figure):
            continue
        try:
            value = read(result, figure)
            if figure == "notes":
                value = [note for note in pinned.split("|") if note in "|".join(value)]
            ours = written(value)
        except Exception as failure:
            lines.append(f"{case} {figure}: raises {failure!r}")
            continue
        if not _same(ours, pinned, error if figure in IN_ERRORS else None):
            lines.append(f"{case} {figure}: {ours} was {pinned}")
    return lines
