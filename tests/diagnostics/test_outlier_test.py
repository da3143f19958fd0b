import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import robustmix
import robustmix.formula.api as rmf
from robustmix import datasets
from tests.samples import build, grouped, sample


def test_with_many_rows_the_p_values_are_the_fitted_tails():
    data = sample().assign(k=10**7)
    fit = build(data=data, freq_weights="k").fit()
    zero, mean = (fit.predict(which=which) for which in ("prob-inflate", "mean-main"))
    below = zero + (1 - zero) * stats.poisson.cdf(data.y, mean)
    above = np.where(data.y == 0, 1, (1 - zero) * stats.poisson.sf(data.y - 1, mean))
    table = fit.outlier_test()
    assert_allclose(table.p_value, np.minimum(2 * np.minimum(below, above), 1), rtol=1e-5)
    assert_allclose(table.adjusted, np.minimum(table.p_value * 3e9, 1))


def test_a_small_sample_allows_for_the_error_in_its_estimates():
    fit = build("glm", "gaussian", sample("glm", "gaussian", 25)).fit()
    far = fit.resid_pearson.abs() > 1.5
    assert (fit.outlier_test().p_value > 2 * stats.norm.sf(fit.resid_pearson.abs()))[far].all()
    assert far.any()


@pytest.mark.parametrize(
    ("terms", "family"), [("x | z", "negbin"), ("x + (1 | id) | z", "poisson")]
)
def test_just_the_gross_rows_are_flagged(terms, family):
    data = grouped().rename(lambda row: f"row {row}")
    data.loc[["row 3", "row 40"], "y"] = 300
    table = rmf.zeroinfl(f"y ~ {terms}", data, family=family).fit("robust").outlier_test()
    assert list(table.index[table.outlier]) == ["row 3", "row 40"]


def test_fits_that_understate_the_scale_are_refused():
    with pytest.raises(ValueError, match="make sigma too small"):
        build("glm", "gaussian").fit("contamination", consistent=False).outlier_test()


def test_the_leverage_plot_sorts_the_rows_of_hawkins_bradu_and_kass():
    data = datasets.load("hbk").set_axis(["a", "b", "c", "y"], axis=1)
    data.loc[50, "y"] = 9.0
    ax = rmf.glm("y ~ a + b + c", data).fit("robust").plot_leverage().axes[0]
    counts = {own.get_label(): len(own.get_offsets()) for own in ax.collections}
    assert counts == {"regular": 60, "good leverage": 4, "vertical outlier": 1, "bad leverage": 10}
    with pytest.raises(ValueError, match="needs a numeric covariate"):
        rmf.glm("y ~ g", sample()).fit().plot_leverage()


def test_a_tuning_path_holds_the_single_fits_and_warns_once():
    model = build("glm", data=sample(family="negbin"))
    with pytest.warns(robustmix.MisfitWarning, match="At tuning = ") as caught:
        path = robustmix.tuning_path(model, [0.05, 0.001, 0.01], "res")
    assert len(caught) == len({own.kind for fit in path.fits.values() for own in fit.warnings})
    assert list(path.params.index) == [0.001, 0.01, 0.05]
    with pytest.warns(robustmix.MisfitWarning):
        assert_allclose(path.bse.loc[0.01], model.fit("res").bse)
    assert [ax.get_title() for ax in path.plot().axes] == list(path.params)
    assert "n_outliers" in repr(path)
    with pytest.raises(ValueError, match="at least two"):
        robustmix.tuning_path(model, 4.0)


def test_a_curve_does_not_make_leverage_points():
    ax = rmf.glm("y ~ bs(x, df=5)", sample("glm", "gaussian")).fit().plot_leverage().axes[0]
    assert len(ax.collections[0].get_offsets()) > 290
