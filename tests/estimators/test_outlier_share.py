import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import robustmix
import robustmix.formula.api as rmf
from tests.samples import build, numerical_jacobian, sample

ESTIMATE = {"method": "contamination", "inlier_prob": "estimate"}
FLAT = {"outlier_density": 1 / 40, "consistent": False}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    x, is_bad = rng.normal(size=300), np.arange(300) < 45
    return pd.DataFrame({"x": x, "y": np.where(is_bad, rng.uniform(-20, 20, 300), rng.normal(x))})


def test_with_a_given_density_it_is_the_mixtures_maximum_likelihood(data):
    def by_row(p):
        inliers = special.expit(p[3]) * stats.norm.pdf(data.y, p[0] + p[1] * data.x, p[2])
        return np.log(inliers + special.expit(-p[3]) / 40)

    best = optimize.minimize(lambda p: -by_row(p).sum(), [0, 1, 1, 2], tol=1e-9).x
    fit = rmf.glm("y ~ x", data).fit(**ESTIMATE, **FLAT, cov_type="HC0")
    share, bad = fit.outlier_share(), special.expit(-best[3])
    assert_allclose([*fit.params, share.estimate], [*best[:3], bad], atol=1e-5)

    hessian = numerical_jacobian(lambda p: numerical_jacobian(by_row, p, 1e-4).sum(0), best, 1e-4)
    errors = np.linalg.norm(np.linalg.solve(hessian, numerical_jacobian(by_row, best).T), axis=1)
    assert_allclose(fit.bse, errors[:3], rtol=1e-3)
    width = 2 * 1.96 * errors[3] * bad * (1 - bad)
    assert share.conf_high - share.conf_low == pytest.approx(width, rel=0.02)


@pytest.mark.parametrize(("model", "family"), [("glm", "gaussian"), ("zeroinfl", "poisson")])
@pytest.mark.parametrize("count", [0, 45])
def test_the_share_is_the_mean_loss_of_weight_and_near_the_truth(model, family, count, tmp_path):
    data = sample(model, family).assign(
        y=lambda d: d.y.mask(d.index < count, 80 + d.index.to_numpy())
    )
    fit = build(model, family, data).fit(**ESTIMATE)
    share = fit.outlier_share()
    assert share.estimate == pytest.approx(1 - fit.weights.mean(), abs=1e-6)
    assert share.estimate == pytest.approx(count / 300, abs=0.02)
    assert share.conf_low <= count / 300 <= share.conf_high < share.conf_low + 0.1
    assert "Bad rows:" in str(fit.summary())
    fit.save(tmp_path / "fit", remove_data=True)
    assert robustmix.load(tmp_path / "fit").outlier_share().equals(share)


def test_weights_equal_repeated_rows_and_influence_allows_for_the_share(data):
    data = data.assign(k=data.index % 3 + 1)
    fit = rmf.glm("y ~ x", data, freq_weights="k").fit(**ESTIMATE)
    repeated = rmf.glm("y ~ x", data.loc[data.index.repeat(data.k)]).fit(**ESTIMATE)
    assert_allclose(fit.outlier_share(), repeated.outlier_share(), rtol=1e-5)
    assert_allclose(fit.bse, repeated.bse, rtol=1e-5)
    new = {"x": [1.0, 1.0], "y": [3.0, 30.0]}
    assert_allclose(fit.influence(new), fit.alpha_influence(new, 1e-4), rtol=0.02, atol=0.003)


def test_refusals(data):
    with pytest.raises(ValueError, match="never out of the model's reach"):
        rmf.glm("I(y > 0) ~ x", data, family="binomial").fit(**ESTIMATE)
    robust = rmf.glm("y ~ x", data).fit("robust")
    with pytest.raises(ValueError, match="inlier_prob='estimate'"):
        robust.outlier_share()
    with pytest.raises(ValueError, match="that of an EM iteration"):
        robust.influence(one_step=True)


def test_the_true_influence_is_the_one_step_influence_carried_through_em(data):
    x, y = np.column_stack([np.ones(300), data.x]), data.y.to_numpy()

    def update(params):
        inliers = 0.9 * stats.norm.pdf(y, x @ params[:2], params[2])
        weights = inliers / (inliers + 0.1 / 40)
        slopes = np.linalg.solve(x.T * weights @ x, x.T * weights @ y)
        return np.append(slopes, np.sqrt(np.average((y - x @ slopes) ** 2, weights=weights)))

    fit = rmf.glm("y ~ x", data).fit("contamination", inlier_prob=0.9, **FLAT, tol=1e-16)
    jacobian = numerical_jacobian(update, fit.params)
    carried = np.linalg.solve(np.eye(3) - jacobian, fit.influence(one_step=True).T).T
    assert_allclose(carried, fit.influence(), atol=1e-6)


def test_the_same_holds_for_the_em_of_excess_zeros():
    y = sample().y.to_numpy()

    def update(params):
        zero = special.expit(params[0])
        z = (y == 0) * zero / (zero + (1 - zero) * np.exp(-np.exp(params[1])))
        return np.array([special.logit(z.mean()), np.log(y.sum() / (1 - z).sum())])

    fit, order = rmf.zeroinfl("y ~ 1", sample()).fit(tol=1e-16), ["inflate_Intercept", "Intercept"]
    step = np.eye(2) - numerical_jacobian(update, fit.params[order])
    carried = np.linalg.solve(step, fit.influence(one_step=True)[order].T).T
    assert_allclose(carried, fit.influence()[order], atol=1e-6)


def test_influence_plots_show_the_influence_of_whole_rows(data):
    fit = rmf.glm("y ~ x + I(x ** 2)", data).fit("contamination")
    line = fit.plot_influence("x", 2, x={"x": [1, -1, 0.5]}, one_step=True).axes[0].lines[0]
    new = {"x": [-1, 0.5, 1], "y": 2}
    assert_allclose(line.get_ydata(), fit.influence(new, one_step=True).x)
    assert fit.plot_influence(x="x").axes[0].lines[0].get_xdata().max() == data.x.max()

    mean = rmf.glm("y ~ 1", data).fit()
    line = mean.plot_alpha_influence(y_values=50, alpha=[0.01, 0.2]).axes[0].lines[0]
    assert_allclose(line.get_ydata(), 50 - data.y.mean(), rtol=1e-5)
    line = mean.plot_alpha_influence().axes[0].lines[0]
    assert_allclose(line.get_ydata(), line.get_xdata() - data.y.mean(), atol=1e-3)
