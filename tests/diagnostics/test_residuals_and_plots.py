import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import robustmix
import robustmix.formula.api as rmf
from robustmix import datasets
from tests.samples import PAIRS, build, outlying, sample


@pytest.mark.parametrize(("kind", "family"), PAIRS)
def test_quantile_residuals_are_normal_and_stay_finite(kind, family):
    data = sample(kind, family, n=400)
    data.loc[0, "y"] = outlying(family, data.n[0], 10**9)
    data.loc[0, "x"] = -2
    residuals = build(kind, family, data).fit("robust").resid_quantile()
    assert stats.kstest(residuals[1:], "norm").pvalue > 0.05
    assert 5 < residuals[0] < np.inf


def test_quantile_residuals_are_accurate_far_out():
    y = np.r_[np.random.default_rng(0).poisson(200, 300), 20, 600]
    result = rmf.glm("y ~ 1", {"y": y}, family="poisson").fit("robust")
    logs = stats.poisson.logpmf(np.arange(2000), np.exp(result.params.iloc[0]))
    low, high = result.resid_quantile()[-2:]
    assert (
        special.ndtri_exp(special.logsumexp(logs[:20]))
        < low
        < special.ndtri_exp(special.logsumexp(logs[:21]))
    )
    assert (
        special.ndtri_exp(special.logsumexp(logs[601:]))
        < -high
        < special.ndtri_exp(special.logsumexp(logs[600:]))
    )
    line = rmf.glm("calls ~ year", datasets.load("phones")).fit("robust")
    assert_allclose(line.resid_quantile(), line.resid_pearson, rtol=1e-6)


def test_frequency_residuals_by_direct_sums():
    data = sample()
    result = build(data=data).fit()
    expected = result.predict(which="prob", y_values=range(200)).sum()
    observed = np.bincount(data.y, minlength=200)
    lindsay = result.resid_lindsay
    assert_allclose(lindsay, (observed / expected - 1)[lindsay.index])
    seen, fitted = (np.add.reduceat(np.asarray(own), [0, 1, 4, 9]) for own in (observed, expected))
    assert_allclose(result.resid_chisquare([0, 3, 8]), (seen - fitted) ** 2 / fitted)
    chi_square = result.resid_chisquare()
    assert stats.chi2.sf(chi_square.sum(), len(chi_square)) > 0.05
    wrong = build("glm", data=data).fit().resid_chisquare()
    assert wrong.idxmax().right == 0


@pytest.mark.parametrize(("family", "scale"), [("negbin", 1000), ("binomial", 1), ("gamma", 1e-3)])
def test_plots_are_labelled_whatever_the_response(family, scale):
    data = sample("hurdle", family, n=150).assign(y=lambda d: d.y * scale)
    data.loc[0, "y"] = outlying(family, data.n[0], 10**9)
    result = build("hurdle", family, data).fit("robust")
    figure = result.plot_diagnostics()
    figure.canvas.draw()
    for ax in [*figure.axes, result.plot_lindsay().axes[0], result.plot_influence("x").axes[0]]:
        assert ax.get_xlabel()
        assert ax.get_ylabel()
        assert np.isfinite(ax.dataLim.bounds).all()


def test_plots_show_the_numbers():
    data = sample()
    ml, robust = (build(data=data).fit(method) for method in ("ml", "robust"))
    bar = ml.plot_rootogram(plt.subplots()[1]).axes[0].patches[0]
    assert bar.get_height() ** 2 == pytest.approx((data.y == 0).sum())
    assert (bar.get_y() + bar.get_height()) ** 2 == pytest.approx(
        ml.predict(which="prob-zero").sum()
    )
    assert_allclose(
        ml.plot_qq().axes[0].collections[1].get_offsets()[:, 1], np.sort(ml.resid_quantile())
    )
    ax = robustmix.plot_coefficients([ml, robust], ["x", "inflate_z"]).axes[0]
    assert_allclose(ax.lines[1].get_xdata(), robust.params[["x", "inflate_z"]])
    assert [text.get_text() for text in ax.get_legend().texts] == ["ml", "robust"]


def test_far_outliers_do_not_crowd_lindsays_plot():
    data = sample().assign(y=lambda d: d.y.mask(d.index < 5, 100 * (d.index.to_numpy() + 1)))
    ax = build(data=data).fit("robust").plot_lindsay().axes[0]
    assert ax.get_xlim()[1] < 50
    assert "up to 500" in ax.get_legend().texts[-1].get_text()
