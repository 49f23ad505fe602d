"""Shipped data as spreadsheets save them, read by plain read_csv: the clean fit, or the cause."""

import functools
import io

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmstats
from mmstats import DataError, DataWarning, FormulaError

pytestmark = pytest.mark.filterwarnings("ignore::mmstats.errors.InferenceWarning")

FITS = {
    "engel": lambda df: mmstats.quantreg("foodexp ~ income", df).fit(),
    "stars": lambda df: mmstats.l2e("log_light ~ log_te", df).fit(),
    "hbk": lambda df: mmstats.rlm("y ~ x1 + x2 + x3", df).fit(),
    "wages": lambda df: mmstats.logit("union ~ log(wage) + gender + education", df).fit(),
    "firms": lambda df: mmstats.ols("emp ~ wage + capital + C(year)", df).fit(cluster="firm"),
    "articles": lambda df: mmstats.poisson("articles ~ prestige + kids + gender", df).fit(
        cov_type="HC0"
    ),
    "vowel": lambda df: mmstats.mnlogit("vowel ~ x1 + x2", df).fit(),
    "heart": lambda df: mmstats.phreg("Surv(start, stop, event) ~ age + surgery", df).fit(),
}
load = functools.cache(mmstats.datasets.load)


def text(df, **options):
    return df.to_csv(index=False, lineterminator="\n", **options)


def with_empty_rows(df, filler):
    lines = text(df).splitlines()
    return "\n".join([*lines[:3], filler, *lines[3:], filler, filler]).encode()


def with_title(df):
    return ("Annual report" + "," * (df.shape[1] - 1) + "\n" + text(df)).encode()


def with_units(df):
    header, rest = text(df).split("\n", 1)
    return "\n".join([header, ",".join(["(units)"] * df.shape[1]), rest]).encode()


HARMLESS = {
    "byte-order mark": lambda df: text(df).encode("utf-8-sig"),
    "Windows": lambda df: text(df).replace("\n", "\r\n").encode("cp1252"),
    "quoted": lambda df: text(df, quoting=1).encode(),
    "blank lines": lambda df: with_empty_rows(df, ""),
    "empty cells": lambda df: with_empty_rows(df, "," * (df.shape[1] - 1)),
    "row numbers": lambda df: df.to_csv().encode(),
}
HARMFUL = {
    "semicolons": (lambda df: text(df, sep=";").encode(), FormulaError, "wrong separator"),
    "tabs": (lambda df: text(df, sep="\t").encode(), FormulaError, "wrong separator"),
    "decimal commas": (lambda df: text(df, decimal=",").encode(), DataError, "numerals.*decimal="),
    "title": (with_title, FormulaError, "title above its header"),
    "padding": (lambda df: text(df).replace(",", " , ").encode(), FormulaError, "stray characters"),
    "capitals": (
        lambda df: text(df.rename(columns=str.upper)).encode(),
        FormulaError,
        "Did you mean",
    ),
    "units": (with_units, DataError, r"'\(units\)'"),
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("variant", HARMLESS)
def test_the_clean_fit(name, variant):
    read = pd.read_csv(io.BytesIO(HARMLESS[variant](load(name))))
    result, expected = FITS[name](read), FITS[name](load(name))
    assert result.nobs == expected.nobs
    assert_allclose(result.params, expected.params, rtol=1e-8)
    assert_allclose(result.bse, expected.bse, rtol=1e-6)


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("variant", HARMFUL)
def test_a_message_that_names_the_cause(name, variant):
    write, error, message = HARMFUL[variant]
    read = pd.read_csv(io.BytesIO(write(load(name))))
    with pytest.raises(error, match=message):
        FITS[name](read)


@pytest.mark.parametrize("name", ["engel", "wages", "heart"])
def test_semicolons_with_decimal_commas(name):
    file = text(load(name), sep=";", decimal=",")
    with pytest.raises(DataError, match="decimal="):
        FITS[name](pd.read_csv(io.StringIO(file), sep=";"))
    with pytest.raises(FormulaError, match="wrong separator"):
        FITS[name](pd.read_csv(io.StringIO(file), on_bad_lines="skip"))


def test_a_byte_order_mark_read_in_another_encoding():
    file = text(load("engel")).encode("utf-8-sig").decode("latin-1")
    with pytest.raises(FormulaError, match="encoding="):
        FITS["engel"](pd.read_csv(io.StringIO(file)))


def test_row_numbers_do_not_enter_through_the_dot_in_silence():
    read = pd.read_csv(io.StringIO(load("engel").to_csv()))
    with pytest.warns(DataWarning, match=r"'Unnamed: 0'.*index_col=0"):
        mmstats.ols("foodexp ~ .", read)
