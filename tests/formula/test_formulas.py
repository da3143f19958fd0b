import warnings

import numpy as np
import pandas as pd
import patsy
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose

import robustmix.formula.api as rmf
from robustmix import DataWarning
from tests.samples import sample


@pytest.fixture
def data():
    return sample().assign(h=lambda d: np.where(d.index % 2, "u", "v"), b=lambda d: d.z > 0.5)


@pytest.mark.parametrize(
    "terms",
    [
        "x*g + z",
        "0 + g:h + x",
        "g/x - 1",
        "(x + g + h)**2 - g:h",
        "-1 + g*h*b",
        "(g + h)/z + 1",
        "C(n, Sum) + C(g, Treatment('b')):x",
        "C(g, levels=['c', 'a', 'b']) + C(h, Helmert)",
        "bs(x, df=4)*h + center(z)",
        "cr(standardize(x), df=3, constraints='center') + I(z**2) + np.log(n+1)",
        "te(cr(x, df=3), cr(z, df=3), constraints='center')",
        "Q('x') + I(n|1) + I((x>0)&(z<.5)) + x.abs() + I(g.isin(['a', 'a|b)']))",
    ],
)
def test_designs_are_patsys(data, terms):
    expected = patsy.dmatrix(terms, data, return_type="dataframe")
    result = rmf.glm(f"y ~ {terms}", data).fit()
    assert list(result.params.index[:-1]) == list(expected.columns)
    assert_allclose(result.model.exog, expected, atol=1e-12)
    assert_allclose(result.predict(data[7:9]), result.fittedvalues[7:9])


def test_random_formulas_give_patsys_design_or_a_clear_error(data):
    rng = np.random.default_rng(0)
    operands = ["x", "z", "g", "h", "1", "0", "(x + g)", "(h - 1)", "I(x * z)"]
    operators = ["+", "+", "-", "*", ":", "/"]
    noise = [*"~|()[].,'`^ 2$\\", "**", "offset(", "cbind(", "C(", "log", "lambda", "é", "Q("]
    built = 0
    for trial in range(500):
        pieces = [
            rng.choice(operators if i % 2 else operands) for i in range(2 * rng.integers(4) + 1)
        ]
        for _ in range(trial % 3):
            pieces.insert(rng.integers(len(pieces) + 1), rng.choice(noise))
        terms = " ".join(pieces)
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                model = rmf.glm(f"y ~ {terms}", data[:60])
        except ValueError as error:
            assert len(str(error)) > 20
            continue
        if trial % 3 == 0:
            assert_allclose(model.exog, patsy.dmatrix(terms, data[:60]), err_msg=terms)
            built += 1
    assert built > 50


def test_r_spellings(data):
    odd = {"x": "my.x", "z": "dose (mg) | day", "g": "größe", "h": "C", "n": "class", "y": "µ"}
    formula = (
        "µ ~ my.x + sqrt(`dose (mg) | day`) + größe + factor(C) + log(class) | `dose (mg) | day`"
    )
    result = rmf.zeroinfl(formula, data.rename(columns=odd)).fit()
    expected = rmf.zeroinfl("y ~ x + np.sqrt(z) + g + C(h) + np.log(n) | z", data).fit()
    assert_allclose(result.params, expected.params)
    assert {"my.x", "factor(C)[T.v]", "log(class)", "inflate_dose (mg) | day"} < set(
        result.params.index
    )


def test_the_dot_is_the_other_columns(data):
    model = rmf.hurdle("y ~ . - b + offset(log(n)) | x", data.assign(w=1), freq_weights="w")
    assert model.exog_names[:6] == ["Intercept", "g[T.b]", "g[T.c]", "h[T.v]", "x", "z"]
    wide = pd.DataFrame(np.random.default_rng(0).random((700, 600))).add_prefix("v")
    assert rmf.glm("v0 ~ " + " + ".join(wide.columns[1:]), wide).exog.shape == (700, 600)


def test_the_callers_names_are_found(data):
    def half(values):
        return values / 2

    outside, log, knots = data.z.to_numpy(), "a stray variable", [0.5]  # noqa: F841
    data.loc[0, "x"] = np.nan
    formula = "y ~ half(x) + bs(outside, knots=knots) + log(n)"
    model = rmf.glm(formula, data)
    assert_allclose(model.exog[:, 1], data.x[1:] / 2)
    assert_allclose(type(model).from_formula(formula, data).exog, model.exog)
    with pytest.raises(ValueError, match="half"):
        rmf.glm("y ~ half(x)", data, eval_env={})


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.convert_dtypes().astype(object),
    "float counts": lambda d: d.astype({"y": "float32", "n": float}),
    "categories": lambda d: d.astype(
        {"g": pd.CategoricalDtype(["_", "a", "b", "c", "q"]), "n": "category"}
    ),
    "dict": lambda d: d.to_dict("list"),
    "polars": polars.from_pandas,
    "arrow table": pyarrow.Table.from_pandas,
    "one index value": lambda d: d.set_axis([0] * len(d)),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_data_gives_one_fit(data, form):
    formula = "y ~ center(x) + g + C(n) | b + I(z > 0.3)"
    expected = rmf.zeroinfl(formula, data[6:]).fit()
    data.loc[0, "g"] = "only in a dropped row"
    for row, column in enumerate(["x", "g", "n", "b", "z", "y"]):
        data[column] = data[column].where(data.index != row)
    changed = FORMS[form](
        data.replace({"only in a dropped row": "a"}) if form == "categories" else data
    )
    result = rmf.zeroinfl(formula, changed).fit()
    pd.testing.assert_series_equal(result.params, expected.params, atol=1e-6)
    assert "6 dropped" in str(result.summary())
    assert np.isnan(result.predict(FORMS[form](data[1:].assign(g=data.g)))).sum() == 4


def test_small_integers_do_not_overflow(data):
    model = rmf.glm("y ~ I(n**20)", data.astype({"n": "int8"}))
    assert_allclose(model.exog[:, 1], data.n.astype(float) ** 20)


def test_subsets(data):
    expected = rmf.glm("y ~ center(x)", data[data.b]).fit().params
    for subset in (data.b, data.b.to_numpy(), data.b[::-1], "b", data.index[data.b]):
        assert_allclose(rmf.glm("y ~ center(x)", data, subset=subset).fit().params, expected)


@pytest.mark.parametrize("term", ["I(x - x.mean())", "pd.qcut(x, 3)", "x.rank()"])
def test_terms_that_depend_on_the_sample_are_not_repeated_on_new_rows(data, term):
    result = rmf.glm(f"y ~ {term}", data).fit()
    with pytest.raises(ValueError, match="whole sample"):
        result.predict(data[:50])


def test_booleans_add_up_as_in_r(data):
    assert_allclose(rmf.glm("y ~ I(b + (x > 0))", data).exog[:, 1], 1 * data.b + 1 * (data.x > 0))
