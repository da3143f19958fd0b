"""Factors that are held as codes give what their dummy columns give."""

import io
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import robustmix
import robustmix.formula.api as rmf
from robustmix import BoundaryWarning, MisfitWarning
from robustmix.formula import coding
from robustmix.numerics.arrowhead import Arrowhead
from robustmix.numerics.design import TermDesign
from tests.samples import DATA

pytestmark = pytest.mark.filterwarnings("ignore::robustmix.MisfitWarning")


def panel(n=2400, levels=66, seed=0, zeros=0.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n)})
    eta = 1.2 + 0.3 * data.x
    for name, count in (("a", levels), ("b", 34), ("c", 3)):
        codes = rng.permutation(n) % count
        data[name] = np.array([f"{name}{j:05d}" for j in range(count)])[codes]
        eta += rng.normal(0, 0.2, count)[codes]
    y = rng.poisson(np.exp(eta) * rng.gamma(8, 1 / 8, n))
    structural = rng.random(n) < zeros * expit(data.z)
    return data.assign(y=y * ~structural, w=rng.integers(1, 4, n), amount=eta + rng.normal(size=n))


@pytest.fixture
def both(monkeypatch):
    def build(model, formula, data, **options):
        coded = getattr(rmf, model)(formula, data, **options)
        with monkeypatch.context() as patch:
            patch.setattr(coding, "LEAST_DUMMIES", 10**9)
            written = getattr(rmf, model)(formula, data, **options)
        assert any(isinstance(x, TermDesign) for x in coded._spec.rows.designs.values())
        assert all(isinstance(x, np.ndarray) for x in written._spec.rows.designs.values())
        return coded, written

    return build


def assert_same(one, other, rtol=1e-5):
    assert_allclose((one.params - other.params) / other.bse, 0, atol=10 * rtol)
    assert_allclose(one.bse, other.bse, rtol=rtol)


@pytest.mark.parametrize(
    "terms",
    [
        "a + b + x",
        "0 + a + x",
        "a * x + c",
        "c / x + b:c",
        "0 + b:bs(x, df=3) + z",
        "c * b + z:x:b",
        "C(b, Sum) + C(a, Treatment('a00009'))",
        "C(b, Poly):x + C(c, Helmert) * z",
    ],
)
def test_designs_and_names_are_patsys(terms):
    data = panel()
    model, theirs = rmf.glm(f"y ~ {terms}", data, family="poisson"), patsy.dmatrix(terms, data)
    assert model.exog_names == theirs.design_info.column_names
    assert_allclose(model.exog, theirs, atol=1e-12)


@pytest.mark.parametrize(
    ("model", "formula", "family", "options"),
    [
        ("glm", "y ~ x + a + b", "poisson", {}),
        ("glm", "y ~ 0 + a + x", "negbin", {"cov_type": "HC3"}),
        ("glm", "amount ~ a * x + C(b, Sum)", "gaussian", {"cov_type": "HC1"}),
        ("glm", "y ~ x + b:c", "poisson", {"cov_type": "cluster", "cov_kwds": {"groups": "a"}}),
        ("glm", "y ~ x + b", "poisson", {"cov_type": "cluster", "cov_kwds": {"groups": "a"}}),
        ("zeroinfl", "y ~ x + a + b | z", "negbin", {"cov_type": "expected"}),
        ("zeroinfl", "y ~ x + a | z + c", "poisson", {"method": "em"}),
        ("hurdle", "y ~ x + a | 0 + a + z", "poisson", {"cov_type": "HC0"}),
        ("zeroinfl", "y ~ x + a + b | z", "negbin", {"method": "robust"}),
        ("glm", "amount ~ x + a + b", "gaussian", {"method": "robust"}),
        ("glm", "y ~ x + a", "poisson", {"method": "res", "psi": "huber"}),
        ("glm", "amount ~ x + a", "gaussian", {"method": "contamination", "consistent": False}),
    ],
)
def test_fits_equal_those_with_dummy_columns(both, model, formula, family, options):
    data = panel(zeros=0.0 if model == "glm" else 0.6)
    data.loc[:20, ["y", "amount"]] += 40
    models = both(model, formula, data, family=family, freq_weights="w")
    coded, written = (one.fit(**options) for one in models)
    assert_same(coded, written)
    assert_allclose(coded.cov_params(), written.cov_params(), atol=1e-7)
    assert_allclose(coded.weights, written.weights, atol=1e-5)
    new = data[30:40]
    assert_allclose(*(r.get_prediction(new).summary_frame() for r in (coded, written)), rtol=1e-4)
    assert_allclose(*(r.wald_test_terms().table for r in (coded, written)), rtol=1e-3, atol=1e-9)


def test_what_follows_a_fit_is_the_same(both):
    data = panel(n=1200)
    models = both("glm", "y ~ x + a", data, family="poisson")
    assert isinstance(models[0]._estimate("ml").solution.evaluation.information, Arrowhead)
    smaller = rmf.glm("y ~ a", data, family="poisson").fit()
    for part in [
        lambda r: r.model.hessian(r.params),
        lambda r: r.model.score_obs(r.params),
        lambda r: r.influence(),
        lambda r: r.influence(data[:3]),
        lambda r: r.compare_lr_test(smaller),
        lambda r: r.test_overdispersion(),
        lambda r: r.test_zero_inflation(),
        lambda r: r.bootstrap(3).params,
        lambda r: r.t_test("a[T.a00003] = x").sd,
        lambda r: r.get_margeff().summary_frame(),
        lambda r: r.get_margeff(at="mean", dummy=True).summary_frame(),
        lambda r: r.get_margeff(at="median").summary_frame(),
    ]:
        assert_allclose(*(part(model.fit()) for model in models), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "formula", "own", "options"),
    [
        ("mixture", "two ~ x", {"shared": "b", "equal_scale": True}, {"n_starts": 4}),
        ("glm", "y ~ b", {"family": "poisson"}, {"method": "mchd"}),
        ("gee_zeroinfl", "y ~ b | 1", {"groups": "a"}, {}),
        ("mixed_zeroinfl", "y ~ b | 1", {"groups": "a"}, {}),
        ("semiparametric_zeroinfl", "y ~ b | z", {}, {"bandwidth": 1.0}),
    ],
)
def test_other_models_and_methods_take_such_factors(both, model, formula, own, options):
    data = panel(zeros=0.0 if model == "glm" else 0.6)
    data["two"] = data.amount + 8 * (data.w == 1)
    coded, written = (one.fit(**options) for one in both(model, formula, data, **own))
    assert_same(coded, written, rtol=1e-3)
    assert_allclose(coded.predict(data[:5]), written.predict(data[:5]), rtol=1e-4)


@pytest.fixture(scope="module")
def wide():
    data = panel(n=36_000, levels=6000)
    data.loc[data.a.isin(["a00005", "a00077"]), "y"] = 0
    with pytest.warns(BoundaryWarning) as caught:
        return data, rmf.glm("y ~ x + z + a", data, family="poisson").fit(), caught


def test_thousands_of_levels_equal_the_conditional_likelihood(wide):
    """Given each level's total, the counts are multinomial, and the levels drop out."""
    data, result, _ = wide
    x, slopes = data[["x", "z"]], result.params[["x", "z"]]
    rates = np.exp(x @ slopes)
    mean = rates * data.y.groupby(data.a).transform("sum") / rates.groupby(data.a).transform("sum")
    shares = rates / rates.groupby(data.a).transform("sum")
    centred = x - x.mul(shares, axis=0).groupby(data.a).transform("sum")
    assert_allclose(centred.T @ (data.y - mean), 0, atol=1e-4)
    covariance = np.linalg.inv(centred.T @ centred.mul(mean, axis=0))
    assert_allclose(result.cov_params("x, z"), covariance, rtol=1e-5)
    assert_allclose(result.fittedvalues, mean, atol=1e-6)


def test_levels_of_zeros_share_one_warning_and_one_line(wide):
    data, result, caught = wide
    (warning,) = caught
    assert "'a' has 2 levels with only zeros, namely 'a00005', 'a00077'" in str(warning.message)
    assert list(result.bse.index[np.isinf(result.bse)]) == ["a[T.a00005]", "a[T.a00077]"]
    text = str(result.summary())
    assert "a (5,999 coefficients)" in text
    assert len(text.splitlines()) < 40
    assert len(str(result.summary(max_levels=None)).splitlines()) > 6000
    assert np.isfinite(result.get_prediction(data[data.a == "a00006"]).se).all()


def test_a_reference_level_of_zeros_is_named():
    data = panel()
    data.loc[data.a == "a00000", "y"] = 0
    with pytest.warns(BoundaryWarning, match="One is the reference level"):
        result = rmf.glm("y ~ x + a", data, family="poisson").fit()
    rest = rmf.glm("y ~ x + a", data[data.a != "a00000"], family="poisson").fit()
    assert_allclose([result.params.x, result.bse.x], [rest.params.x, rest.bse.x], rtol=1e-6)
    assert np.isinf(result.bse.drop("x")).all()


def test_only_clusters_that_hold_whole_levels_are_reported():
    model = rmf.glm("y ~ x + a", panel(n=6000, levels=300), family="poisson")
    with pytest.warns(MisfitWarning, match="'a' lie within single clusters") as caught:
        model.fit(cov_type="cluster", cov_kwds={"groups": "a"})
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(6000) % 200})


def sparse_panel(seed):
    """Levels of very uneven size, many with one row, and few events."""
    rng = np.random.default_rng(seed)
    level = np.r_[np.arange(150), rng.zipf(1.3, 1350) % 150]
    x = rng.normal(size=1500)
    return pd.DataFrame({"x": x, "g": level, "y": rng.poisson(np.exp(0.3 * x - 0.5))})


@pytest.mark.filterwarnings("ignore::robustmix.BoundaryWarning")
@pytest.mark.parametrize("seed", range(3))
def test_robust_errors_stay_near_those_of_ml_among_sparse_levels(seed):
    data = sparse_panel(seed).assign(g=lambda d: d.g.replace({1: -1}))  # a large reference level
    for model in (rmf.glm, rmf.hurdle):
        ml, robust = (
            model("y ~ x + C(g)", data, family="poisson").fit(m) for m in ("ml", "robust")
        )
        assert robust.converged
        assert robust.params.abs().max() < 50
        assert_allclose(robust.bse[["Intercept", "x"]], ml.bse[["Intercept", "x"]], rtol=0.35)


@pytest.mark.filterwarnings("ignore::robustmix.BoundaryWarning")
def test_what_sparse_levels_make_invalid_is_reported():
    result = rmf.glm("y ~ x + C(g)", sparse_panel(0), family="poisson").fit()
    with pytest.warns(MisfitWarning, match="score test is biased"):
        result.test_zero_inflation()
    with pytest.warns(MisfitWarning, match="effects there are arbitrary"):
        result.get_margeff(at="mean")
    data = panel().assign(y=lambda d: (d.y > 3) | (d.a == "a00000"))
    with pytest.warns(BoundaryWarning, match="only successes, namely 'a00000'. One is the ref"):
        rmf.glm("y ~ a", data, family="binomial").fit()


def test_few_rows_a_level_are_reported_unless_the_fit_is_poisson():
    data = panel(n=1200, levels=300)
    with pytest.warns(MisfitWarning, match="only 4 rows for each level"):
        assert rmf.glm("amount ~ x + a", data).fit().params.sigma < 0.93
    with warnings.catch_warnings(action="error"):
        data["y"] = np.random.default_rng(0).poisson(np.exp(1.2 + 0.3 * data.x))
        for method in ("ml", "robust"):
            rmf.glm("y ~ x + a", data, family="poisson").fit(method)


def test_what_needs_every_column_is_refused(wide):
    data, result, _ = wide
    for call in (result.influence, lambda: result.model.exog, lambda: result.model.fit("mchd")):
        with pytest.raises(ValueError, match="'a' has 6,000; the limit is 2,000"):
            call()
    with pytest.raises(ValueError, match="name the parameters"):
        result.cov_params()
    with pytest.warns(MisfitWarning, match="compare_lr_test"):
        assert result.wald_test_terms().table.statistic.isna().tolist() == [0, 1, 0, 0]
    with pytest.raises(ValueError, match=r"glm\(\), zeroinfl\(\) and hurdle\(\) take"):
        rmf.mixture("y ~ a", data)
    with pytest.raises(ValueError, match="leaves room for"):
        rmf.hurdle(
            "y ~ a | other",
            data.assign(other=data.a.sample(frac=1, random_state=0).array, y=data.y),
        )


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("a + of_a", "'of_a' is an exact linear combination of 'Intercept', 'a"),
        ("a + region", r"'region\[T.1\]' is an exact linear combination of"),
        ("b + of_b", "'of_b' is an exact linear combination of"),
        ("a + a:of_a", "is an exact linear combination of"),
        ("a:b", "is zero in every row"),
    ],
)
def test_collinear_factors_are_named(terms, message):
    data = panel(n=6000)
    numbers = {f"of_{name}": np.sqrt(1.0 + data[name].str[1:].astype(int)) for name in "ab"}
    data = data.assign(**numbers, region=pd.Categorical(data.a.str[1:].astype(int) // 6))
    with pytest.raises(ValueError, match=message):
        rmf.glm(f"y ~ {terms}", data, family="poisson")


@pytest.mark.parametrize("terms", ["a + time", "a * year"])
def test_a_covariate_that_the_levels_nearly_determine_is_no_boundary(both, terms):
    data = panel()
    data = data.assign(time=1e3 * data.a.str[1:].astype(int) + data.x, year=2000 + data.x)
    assert_same(*(one.fit() for one in both("glm", f"y ~ {terms}", data, family="poisson")), 1e-4)


def test_a_robust_fit_of_many_levels_resists_outliers_and_leverage():
    data = panel(n=12_000, levels=600)
    clean = rmf.glm("y ~ x + a", data, family="negbin").fit()
    data.loc[:299, "y"] += 60
    data.loc[300:399, "x"] += 12
    result = rmf.glm("y ~ x + a", data, family="negbin").fit("robust")
    assert abs(result.params.x - clean.params.x) < clean.bse.x
    assert np.mean(result.weights[:400] < 0.1) > 0.95
    assert np.mean(result.weights[400:] < 0.1) < 0.005


def test_saved_codes_load_whole():
    data = panel(n=700)
    result = rmf.glm("y ~ x + a", data, family="poisson").fit(cov_type="HC0")
    result.save(file := io.BytesIO())
    for source in (io.BytesIO(file.getvalue()), DATA / "codes_format_4.pickle"):
        loaded = robustmix.load(source)
        assert_same(loaded, result, rtol=1e-7)
        assert_allclose(loaded.model.fit().params, result.params, atol=1e-7)
        assert_allclose(*(r.get_prediction(data[:5]).se for r in (loaded, result)), rtol=1e-7)
