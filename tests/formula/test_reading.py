"""Terms, columns and levels that could be read in more than one way."""

import datetime
import decimal
import functools
import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit  # noqa: F401 (a formula uses it)

import robustmix
import robustmix.formula.api as rmf
from robustmix import DataWarning
from tests.samples import sample


@pytest.fixture
def data():
    data = sample("glm")
    days = pd.date_range("2020", periods=len(data), freq="5D")
    return data.assign(day=days, band=pd.cut(data.x, [-9, 0, 1, 9]), k=data.n % 4)


ON_OTHER_ROWS = [
    "x.clip(upper=x.quantile(0.9))",
    "np.minimum(x, np.percentile(x, 80))",
    "C(x > x.median())",
    "I(abs(x - x.mean()) > 2 * x.std())",
    "x.clip(upper=x.mean() + 50 * x.std())",
    "x.groupby(g).transform('max')",
    "winsorised(x)",
    "pd.cut(x, 3)",
    "g.astype('category').cat.codes",
    "I(x > sorted(x)[len(x) // 2])",
]


def winsorised(values):
    return np.clip(values, *np.quantile(values, [0.02, 0.98]))


@pytest.mark.filterwarnings("ignore::robustmix.BoundaryWarning")
@pytest.mark.parametrize("term", ON_OTHER_ROWS)
def test_a_term_that_looks_at_other_rows_is_refused_in_any_part_and_order(term):
    data = sample()
    for formula, rows in [(f"y ~ {term} | 1", data), (f"y ~ z | {term}", data.sort_values("x"))]:
        with pytest.raises(ValueError, match="whole sample"):
            rmf.zeroinfl(formula, rows).fit().predict(data[:20])
    with pytest.raises(ValueError, match="depends on other rows"):
        rmf.glm(f"y ~ {term}", dd.from_pandas(data, npartitions=3))


@pytest.mark.parametrize(
    "term", ["x.clip(-1, 1)", "np.maximum(x, z)", "np.max([x, z], axis=0)", "pd.cut(x, [-9, 0, 9])"]
)
def test_a_term_of_one_row_is_repeated(data, term):
    result = rmf.glm(f"y ~ {term}", data).fit()
    assert_allclose(result.predict(data[5:9]), result.fittedvalues[5:9])


def test_seeded_formulas_give_patsys_design(data):
    rng = np.random.default_rng(0)
    names = {
        "pd": pd,
        "np": np,
        "log": np.log10,
        "scale": functools.partial(np.multiply, 100),
        "X": rng.normal(size=(len(data), 2)),
        "table": np.arange(9.0) ** 2,
        "name": "z",
        "summed": lambda values: patsy.builtins.C(values, patsy.Sum),
    }
    kinds = [
        ["log(z)", "scale(z)", "Q(name)", "np.sqrt(z)"],
        ["X", "X[:, 1]", "np.abs(X)"],
        ["table[k * 2]", "C(k, Treatment(2))", "C(k, Poly)"],
        ["summed(g)", "C(C(g, Sum))", "C(g, Treatment(-1))", "C(g, Sum(0))"],
        ["C(band, Treatment(pd.Interval(0, 1)))", "band.cat.codes"],
        ["day.dt.year", "C(day.dt.month > 6)"],
    ]
    for _ in range(40):
        a, b, c = (rng.choice(kinds[j]) for j in rng.choice(len(kinds), 3, replace=False))
        formula = f"y ~ {a} + {b} {rng.choice(['+', '*'])} {c}"
        expected = patsy.dmatrices(formula, data, patsy.EvalEnvironment([names]))[1]
        assert_allclose(rmf.glm(formula, data, eval_env=names).exog, expected, err_msg=formula)


def test_a_matrix_loses_the_same_rows_and_serves_new_data(data):
    matrix = data[["x", "z"]].to_numpy(copy=True)
    matrix[3, 1] = np.nan
    result = rmf.glm("y ~ matrix", data).fit()
    assert_allclose(result.params, rmf.glm("y ~ x + z", data.drop(3)).fit().params)
    assert_allclose(result.predict({"matrix": matrix[:2]}), result.fittedvalues[:2])


@pytest.mark.parametrize(
    "term",
    ["x.apply(lambda v: max(v, 0))", "x.apply(lambda x: max(x, 0))", "I([max(v, 0) for v in x])"],
)
def test_a_local_name_is_no_column(data, term):
    model = rmf.glm(f"y ~ {term}", data.assign(v=np.nan))
    assert_allclose(model.exog[:, 1], data.x.clip(0))


def test_a_reference_by_position_counts_the_unused_levels(data):
    data["g"] = pd.Categorical(data.g, ["none", "a", "b", "c"])
    for contrast, kept in {"Treatment(1)": "bc", "Sum(2)": "ac"}.items():
        assert (
            "".join(n[-2] for n in rmf.glm(f"y ~ C(g, {contrast})", data).exog_names[1:3]) == kept
        )
    with pytest.raises(ValueError, match="'none', which no row in use has"):
        rmf.glm("y ~ C(g, Treatment(0))", data)


@pytest.mark.parametrize("form", [dict, polars.DataFrame, pyarrow.table])
def test_long_ids_stay_distinct(data, form):
    ids = [None] + [2**60 + row // 10 for row in range(1, len(data))]
    columns = {"x": [np.nan, *data.x[1:]], "y": data.y.tolist(), "id": ids}
    result = rmf.glm("y ~ x", form(columns)).fit(cov_type="cluster", cov_kwds={"groups": "id"})
    assert "30 clusters" in str(result.summary())


def test_ids_that_are_already_floats_get_a_warning(data):
    with pytest.warns(DataWarning, match=r"2\^53"):
        rmf.glm("y ~ x", data).fit(
            cov_type="cluster", cov_kwds={"groups": 2.0**60 * (1 + data.index // 9)}
        )


def test_unused_columns_are_not_converted(data):
    frame = polars.from_pandas(data[["x", "y"]]).with_columns(both=polars.struct("x", "y"))
    for own in (frame, frame.to_arrow()):
        assert rmf.glm("y ~ x", own).fit().nobs == len(data)


@pytest.mark.parametrize("form", [polars.from_pandas, pyarrow.table, lambda d: d.to_dict("list")])
def test_named_designs_are_matched_by_name(data, form):
    result = robustmix.GLM(data.y, data[["x", "z"]]).fit()
    assert_allclose(result.predict(form(data[["z", "x"]])), result.fittedvalues)


def test_lazy_rows_land_on_their_own_rows(data):
    data = data[["x", "y"]].set_axis(np.arange(len(data)) % 30)
    data.iloc[40, 0] = np.nan
    frame = dd.from_map(lambda j: data.iloc[30 * j : 30 * j + 30], range(10))
    with dask.config.set(scheduler="synchronous"):
        result = rmf.glm("y ~ x", frame, family="poisson").fit("robust")
        out = frame.assign(fitted=result.fittedvalues, resid=result.resid).compute()
    assert_allclose(out.fitted, np.exp(result.params.Intercept + result.params.x * out.x))
    assert_allclose(out.resid, out.y - out.fitted)


@pytest.mark.parametrize(
    "label",
    [
        lambda j: datetime.date(2020, 1, 1) + datetime.timedelta(j),
        lambda j: datetime.time(j // 60, j % 60),
        lambda j: decimal.Decimal(j) / 10,
        lambda j: pd.Interval(j, j + 1),
        lambda j: (datetime.date(2020, 1, 1 + j % 9), j),
    ],
)
def test_a_saved_index_keeps_its_kind(data, label):
    result = rmf.glm("y ~ x", data.set_axis(pd.Index([label(j) for j in data.index]))).fit()
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(result)).resid, result.resid)


def test_a_saved_function_has_its_public_name(data):
    saved = pickle.dumps(rmf.glm("y ~ expit(x)", data).fit())
    assert b"scipy.special._" not in saved
    assert np.isfinite(pickle.loads(saved).predict(data)).all()


@pytest.mark.parametrize(
    "twin",
    [
        "cafe\u0301",
        "\uff43\uff41\uff46\u00e9",
        "caf\u00e9.",
        "caf\u00e9\u200b",
        "\x1ccaf\u00e9\x00",
    ],
)
def test_levels_that_look_alike_get_a_warning(data, twin):
    data["g"] = data.g.astype(object).map({"a": "caf\u00e9", "b": twin, "c": "bar"})
    with pytest.warns(DataWarning, match="differ only"):
        rmf.glm("y ~ g", data)


def test_rounding_error_does_not_spoil_a_count(data):
    expected = rmf.glm("y ~ x", data, family="poisson").fit().params
    assert_allclose(rmf.glm("I(y / n * n) ~ x", data, family="poisson").fit().params, expected)
    with pytest.raises(ValueError, match=r"example \d+\.0000000"):
        rmf.glm("I(y + 1e-8) ~ x", data, family="poisson")
