import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import robustmix.formula.api as rmf
from robustmix import MisfitWarning
from tests.samples import build, sample


def test_a_summary_says_what_was_done():
    data = sample("zeroinfl", "negbin")
    data.loc[:2, "x"], data.loc[3, "y"] = np.nan, 900
    model = build("zeroinfl", "negbin", data)
    ml, robust = model.fit(), model.fit("robust")
    text = " ".join(str(robust.summary()).split())
    for phrase in [
        "297 used; 3 dropped",
        "1 row (0.3%) with a weight below 0.1",
        "psi=bisquare, tuning=4.685",
        "a positive coefficient means more structural zeros",
        f"x {robust.params['x']:.4f} {robust.bse['x']:.4f}",
    ]:
        assert phrase in text
    assert "AIC" not in text
    assert f"AIC: {14 - 2 * ml.llf:.2f}" in str(ml.summary())
    assert ml.bic == pytest.approx(7 * np.log(297) - 2 * ml.llf)
    with pytest.warns(MisfitWarning, match="wald_test_terms"):
        assert np.isnan(robust.aic)
    assert "inflate_z" in robust.summary().as_csv()
    assert ml.outliers().empty
    assert f"{robust.bse['alpha']:.4f}" in str(summary_col([ml, robust], stars=True))


@pytest.mark.parametrize("kind", ["summary", "summary2"])
def test_names_stay_text_in_html_and_latex(kind):
    data = sample().replace({"g": {"b": "b<script>&", "c": r"c\input{x}_50%"}})
    summary = getattr(build(data=data).fit(), kind)()
    assert "<script>" not in summary._repr_html_()
    assert "b&lt;script&gt;&amp;" in summary.as_html()
    assert r"c\textbackslash{}input\{x\}\_50\%" in summary.as_latex()


def test_tests_and_intervals_follow_from_the_covariance():
    result = rmf.zeroinfl("y ~ x * g | g + z", sample()).fit()
    params, cov = result.params, result.cov_params()

    def chi_square(names):
        return params[names] @ np.linalg.solve(cov.loc[names, names], params[names])

    assert_allclose(result.pvalues, 2 * stats.norm.sf(np.abs(params / np.sqrt(np.diag(cov)))))
    assert_allclose(result.conf_int(0.1)[1], params + stats.norm.ppf(0.95) * result.bse)
    table = result.wald_test_terms(combine_terms=["x"], extra_constraints=[("own", "x = 0")]).table
    levels = ["g[T.b]", "g[T.c]"]
    inflated = [f"inflate_{name}" for name in levels]
    assert table.statistic["inflate_g"] == pytest.approx(chi_square(inflated))
    assert table.pvalue["g (jointly)"] == pytest.approx(
        stats.chi2.sf(chi_square(levels + inflated), 4)
    )
    assert table.statistic["own"] == pytest.approx(result.tvalues["x"] ** 2)
    assert "x" not in result.wald_test_terms(skip_single=True).table.index
    assert "inflate_z" in str(result.wald_test_terms())

    test = result.wald_test("x:g[T.b] = 0, x:g[T.c] = 0, x:g[T.b] = x:g[T.c]")
    assert test.pvalue == pytest.approx(table.pvalue["x:g"])
    contrast = result.t_test("x - inflate_z = 1")
    variance = cov.x.x + cov.inflate_z.inflate_z - 2 * cov.x.inflate_z
    assert_allclose(contrast.tvalue, (params.x - params.inflate_z - 1) / np.sqrt(variance))
    assert_allclose(result.t_test(np.eye(10)).conf_int(), result.conf_int())
    assert "c0" in str(contrast)
    assert "chi2" in str(test)
