"""Models from formulas: ``import robustmix.formula.api as rmf``."""

from typing import Any

from robustmix.formula.scope import capture
from robustmix.models.gee import ZeroInflatedGEE
from robustmix.models.glm import GLM
from robustmix.models.glmm import MixedZeroInflated
from robustmix.models.lmm_mixture import MixedLMMixture
from robustmix.models.mixture import Mixture
from robustmix.models.nonlinear import NonlinearRegression
from robustmix.models.semiparametric import SemiparametricZeroInflated
from robustmix.models.spatial import SpatialZeroInflated
from robustmix.models.two_part import Hurdle, ZeroInflated

__all__ = [
    "gee_zeroinfl",
    "glm",
    "hurdle",
    "mixed_zeroinfl",
    "mixedlm_mixture",
    "mixture",
    "nls",
    "semiparametric_zeroinfl",
    "spatial_zeroinfl",
    "zeroinfl",
]


def zeroinfl(
    formula: str, data: Any, *, family: Any = "poisson", eval_env: Any = 0, **options: Any
) -> ZeroInflated:
    """Build a zero-inflated model: each row is a structural zero, or else comes from the family.

    Parameters
    ----------
    formula : str
        ``"y ~ count terms | zero terms"``. The zero part models the probability of a structural
        zero. With no bar, both parts have the same terms. Either part may have random terms as in
        lme4, such as ``(1 + x | g)``: see `robustmix.MixedResults`. A formula can run any code.
    data : DataFrame
        Or a polars frame, or a dict of columns.
    family : str or statsmodels family
        For counts "poisson", "negbin", "negbin1", "geometric", "genpois" or "compois"; for
        successes "binomial" or "betabinomial"; or "gaussian", "gamma", "lognormal", "tweedie" or
        "beta".
    link : str, optional
        By default log; logit for successes and "beta", and identity for "gaussian".
    zero_link : {"logit", "probit", "cloglog"}
    dispersion : str, optional
        Terms for the log of the family's dispersion, such as ``"x + g"``.
    power : float, optional
        A Tweedie's power, between 1 and 2. By default it is estimated.
    one_inflated : bool
        Give a "beta" a mass at one too, with the terms of the zero part.
    offset, exposure : str or array_like, optional
        Added to the count part's linear predictor, the exposure as its log.
    freq_weights : str or array_like, optional
        How many times each row occurs. Rows of weight zero are left out.
    sample_weights : str or array_like, optional
        A survey's weights. Their scale does not matter, and standard errors are design-based.
    var_weights : str or array_like, optional
        How many responses each row is the mean of.
    subset : array_like, optional
        The rows to use: a boolean for each, or labels of the data's index.
    missing : {"drop", "raise"}
        What to do with rows that lack a value that the model needs.
    eval_env : int or mapping
        Where the formula finds names that are not columns: this many calls up the stack.

    Returns
    -------
    ZeroInflated

    Notes
    -----
    Of the models that refer to these parameters, only `glm`, `hurdle` and `mixture` have
    ``dispersion``, ``power``, ``sample_weights`` and ``var_weights``, and only the first two have
    random terms.

    Examples
    --------
    >>> import robustmix.formula.api as rmf
    >>> from robustmix import datasets
    >>> model = rmf.zeroinfl("art ~ kid5 | ment", datasets.load("bioChemists"), family="negbin")
    >>> model.fit().params.index.tolist()
    ['Intercept', 'kid5', 'inflate_Intercept', 'inflate_ment', 'alpha']
    """
    return ZeroInflated.from_formula(
        formula, data, family=family, eval_env=capture(eval_env, 1), **options
    )


def hurdle(
    formula: str, data: Any, *, family: Any = "poisson", eval_env: Any = 0, **options: Any
) -> Hurdle:
    """Build a hurdle model: one part says whether a row is nonzero, the other how large it is.

    The parameters are those of `zeroinfl`, with no ``one_inflated``. The terms after the bar model
    the probability of a nonzero response, so their signs are the reverse of a zero-inflated
    model's.

    Returns
    -------
    Hurdle

    Examples
    --------
    >>> result = rmf.hurdle("art ~ kid5 | ment", datasets.load("bioChemists")).fit()
    >>> float(result.params["nonzero_ment"].round(3))
    0.081
    """
    return Hurdle.from_formula(
        formula, data, family=family, eval_env=capture(eval_env, 1), **options
    )


def glm(
    formula: str, data: Any, *, family: Any = "gaussian", eval_env: Any = 0, **options: Any
) -> GLM:
    """Build a generalized linear model, whose dispersion is estimated with its coefficients.

    The parameters are those of `zeroinfl`, with no bar and no ``zero_link``, and these.

    Parameters
    ----------
    family : str or statsmodels family
        Also "quasipoisson" and "quasibinomial", which have Pearson's dispersion and no likelihood.
    truncated : bool
        The response is a count, or a Tweedie amount, that cannot be zero.

    Returns
    -------
    GLM

    Examples
    --------
    >>> model = rmf.glm("calls ~ year", datasets.load("phones"))
    >>> [float(model.fit(method).params["year"].round(1)) for method in ("ml", "robust")]
    [5.0, 1.1]
    """
    return GLM.from_formula(formula, data, family=family, eval_env=capture(eval_env, 1), **options)


def mixture(
    formula: str,
    data: Any,
    k: int = 2,
    *,
    family: Any = "gaussian",
    eval_env: Any = 0,
    **options: Any,
) -> Mixture:
    """Build a finite mixture: each row comes from one of ``k`` regressions.

    Components are numbered by their mean linear predictor, from the lowest. The parameters are
    those of `zeroinfl`, with no ``zero_link`` or ``one_inflated``, and these.

    Parameters
    ----------
    formula : str
        ``"y ~ each component's terms | terms of the mixing probabilities"``. With no bar the
        probabilities are constant.
    k : int
        The number of components; see `robustmix.select_components`.
    shared : str, optional
        Terms whose coefficients are the same in every component, such as ``"x1 + x2"``.
    groups : str or array_like, optional
        All rows of a group are in one component.
    equal_scale : bool
        Give all components one dispersion.
    min_scale_ratio : float, optional
        No component's ``sigma`` may be under this share of another's.
    zero_inflated : bool
        Add a component that is always zero.
    truncated : bool
        As in `glm`.

    Returns
    -------
    Mixture

    Examples
    --------
    >>> model = rmf.mixture("Patents ~ lgRD | RDS", datasets.load("patent"), 3, family="poisson")
    >>> round(model.fit().llf, 2)
    -197.68
    """
    return Mixture.from_formula(
        formula, data, k=k, family=family, eval_env=capture(eval_env, 1), **options
    )


def nls(
    formula: str, data: Any, start: Any = None, *, eval_env: Any = 0, **options: Any
) -> NonlinearRegression:
    """Build a nonlinear regression with normal errors, for "ml", "contamination" or "robust".

    Parameters
    ----------
    formula : str
        The response, then the mean as arithmetic on numeric columns and parameters. It may use
        ``exp``, ``log``, ``sqrt``, ``abs``, and NumPy's ``where``, ``maximum``, ``tanh``, ``sin``
        and the like.
    data : DataFrame
    start : dict
        Each parameter's name and starting value.
    freq_weights, subset, missing, eval_env
        As in `zeroinfl`.

    Returns
    -------
    NonlinearRegression

    Examples
    --------
    >>> treated = datasets.load("Puromycin").query("state == 'treated'")
    >>> model = rmf.nls("rate ~ vmax * conc / (km + conc)", treated, {"vmax": 200, "km": 0.1})
    >>> model.fit().params.round(3).to_dict()
    {'vmax': 212.684, 'km': 0.064, 'sigma': 9.981}
    """
    return NonlinearRegression.from_formula(
        formula, data, start, eval_env=capture(eval_env, 1), **options
    )


def semiparametric_zeroinfl(
    formula: str, data: Any, *, family: Any = "poisson", eval_env: Any = 0, **options: Any
) -> SemiparametricZeroInflated:
    """Build a zero-inflated count model whose zero probability is a smooth curve.

    The parameters are those of `zeroinfl`, with no ``zero_link``, and these. ``fit`` takes the
    methods "ml", "robust" and "res", a ``bandwidth`` (a number, "cv" or "undersmooth"), and a
    ``degree`` (0 for local constant, or 1 for local linear log odds).

    Parameters
    ----------
    formula : str
        ``"y ~ count terms | w"``, where w is one numeric term.
    kernel : {"gaussian", "epanechnikov", "uniform"}

    Returns
    -------
    SemiparametricZeroInflated

    Examples
    --------
    >>> model = rmf.semiparametric_zeroinfl("art ~ kid5 | ment", datasets.load("bioChemists"))
    >>> model.fit(bandwidth=3).zero_probability([0, 10]).probability.round(1).tolist()
    [0.3, 0.2]
    """
    return SemiparametricZeroInflated.from_formula(
        formula, data, family=family, eval_env=capture(eval_env, 1), **options
    )


def mixedlm_mixture(
    formula: str, data: Any, k: int = 2, *, eval_env: Any = 0, **options: Any
) -> MixedLMMixture:
    """Build a mixture of linear mixed models: each group follows one of ``k`` growth curves.

    Each component has its own coefficients, covariance of random effects, and sigma. ``fit`` takes
    "ml" for normal errors, and "t" or "robust" for multivariate t ones.

    Parameters
    ----------
    formula, data, k
        As in `mixture`. Terms after a bar must describe whole groups.
    groups : str or array_like
        Says which rows belong to one subject.
    re_formula : str
        The terms with random coefficients: ``"1"`` (the default) for an intercept, ``"time"`` for
        an intercept and a slope, and ``"0 + time"`` for a slope alone.
    time : str or array_like, optional
        Makes a subject's errors AR(1) in this time, with a ``rho`` for each component.
    cov_struct : {"independence", "ar1"}, optional
        By default "ar1" if there is a ``time``. Without one, "ar1" follows the order of the rows.
    offset, freq_weights, subset, missing, eval_env
        As in `zeroinfl`. A weight repeats a row within its group.

    Returns
    -------
    MixedLMMixture

    Examples
    --------
    >>> sleep = datasets.load("sleepstudy")
    >>> options = {"groups": "Subject", "re_formula": "Days"}
    >>> model = rmf.mixedlm_mixture("Reaction ~ Days", sleep, k=1, **options)
    >>> round(model.fit().llf, 2)
    -875.97
    """
    return MixedLMMixture.from_formula(formula, data, k=k, eval_env=capture(eval_env, 1), **options)


def mixed_zeroinfl(
    formula: str, data: Any, *, family: Any = "poisson", eval_env: Any = 0, **options: Any
) -> MixedZeroInflated:
    """Build a zero-inflated model with a normal intercept for each group.

    The parameters are those of `zeroinfl`, with no ``link`` or ``zero_link``, and these. ``fit``
    takes ``quadrature_points``: 15 by default, 9 for each of two intercepts, and 1 for Laplace's
    method. For slopes, or several groupings, write random terms in the formula of `zeroinfl`.

    Parameters
    ----------
    family : str
        Any count family.
    groups : str or array_like
        Says which rows share an intercept.
    random_zero : bool
        Give the zero part an intercept of its own too, independent of the count part's.

    Returns
    -------
    MixedZeroInflated

    Examples
    --------
    >>> model = rmf.mixed_zeroinfl("y ~ lbase + trt | 1", datasets.load("epil"), groups="subject")
    >>> float(model.fit().params["group_sd"].round(1))
    0.5
    """
    return MixedZeroInflated.from_formula(
        formula, data, family=family, eval_env=capture(eval_env, 1), **options
    )


def gee_zeroinfl(
    formula: str, data: Any, *, family: Any = "poisson", eval_env: Any = 0, **options: Any
) -> ZeroInflatedGEE:
    """Build a marginal zero-inflated model for groups of correlated rows.

    The parameters are those of `zeroinfl`, and these. ``fit()`` is the classical fit, and "robust"
    and "res" bound each row's residual. Standard errors are the groups' sandwich.

    Parameters
    ----------
    family : str
        Any count family.
    groups : str or array_like
        Says which rows are correlated.
    cov_struct : {"exchangeable", "independence", "ar1"}
        The working correlation, which each part estimates for itself.
    time : str or array_like, optional
        For "ar1": each row's time, with any gaps. By default the order of the rows.

    Returns
    -------
    ZeroInflatedGEE

    Examples
    --------
    >>> epil = datasets.load("epil")
    >>> model = rmf.gee_zeroinfl("y ~ lbase | 1", epil, groups="subject", family="negbin")
    >>> float(model.fit().params["lbase"].round(1))
    1.0
    """
    return ZeroInflatedGEE.from_formula(
        formula, data, family=family, eval_env=capture(eval_env, 1), **options
    )


def spatial_zeroinfl(
    formula: str, data: Any, *, family: Any = "poisson", eval_env: Any = 0, **options: Any
) -> SpatialZeroInflated:
    """Build a zero-inflated model with an effect for each area, like those of its neighbours.

    The effects are a proper conditional autoregression in the count part. ``fit()`` samples the
    posterior, and needs the ``bayes`` extra. The parameters are those of `zeroinfl`, with no
    ``link``, and these.

    Parameters
    ----------
    family : str
        Any count family that has no trials.
    area : str or array_like
        Each row's area.
    neighbours : pairs, dict or matrix
        Pairs of areas, as two columns or a list, each in both directions; a dict from an area to
        its neighbours; or an adjacency matrix of 0 and 1, labelled or in the areas' sorted order.
    random_zero : bool
        Give the zero part area effects too, independent of the count part's.
    zero_inflated : bool
        False leaves out the zero part, for a plain Poisson or negative binomial map.

    Returns
    -------
    SpatialZeroInflated

    Examples
    --------
    >>> cases = {"y": [0, 3, 5, 0, 2, 4], "town": list("aabbcc")}
    >>> borders = [("a", "b"), ("b", "a")]
    >>> rmf.spatial_zeroinfl("y ~ 1", cases, area="town", neighbours=borders).exog_names
    ['Intercept', 'inflate_Intercept', 'area_sd', 'rho']
    """
    return SpatialZeroInflated.from_formula(
        formula, data, family=family, eval_env=capture(eval_env, 1), **options
    )
