"""What the regression models share."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from functools import cache, cached_property, partial, wraps
from typing import Any, ClassVar, Self

import numpy as np
from statsmodels.base.model import LikelihoodModel

from robustmix import saving
from robustmix._typing import Array
from robustmix.data.clusters import Clusters
from robustmix.data.groups import Grouping
from robustmix.data.model_data import DISPERSION, MEAN, MIXING, ONES
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.mixed.ml import ReportedScores
from robustmix.estimators.registry import METHODS
from robustmix.families.registry import family_of
from robustmix.formula.frames import is_dask
from robustmix.formula.from_arrays import read_arrays
from robustmix.formula.from_dask import read_dask
from robustmix.formula.from_formula import read_formula
from robustmix.formula.model_frame import WEIGHTS, Metadata, ModelFrame
from robustmix.formula.parser import Parsed, Side
from robustmix.formula.scope import capture
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.mixed.likelihood import MixedLikelihood
from robustmix.likelihoods.var_weights import totaller
from robustmix.messages import (
    as_seed,
    choose,
    listing,
    number_between,
    suggestion,
    switch,
    whole_number,
)
from robustmix.models import cloning
from robustmix.models import options as fit_options
from robustmix.models.checks import check, is_wide
from robustmix.models.dask import on_cluster, refuse_on_dask
from robustmix.models.regularized import regularized_state
from robustmix.models.support import check_options
from robustmix.numerics.low_rank import dense
from robustmix.numerics.threads import numerics
from robustmix.results import predictions
from robustmix.results.base import Results
from robustmix.results.distribution import FittedDistribution
from robustmix.results.fit import Fit, FitState, record_fit, record_posterior
from robustmix.results.goodness_of_fit import with_t
from robustmix.results.mixed import MixedResults
from robustmix.results.regularized import RegularizedResults
from robustmix.results.specification import Specification

_DATA_OPTIONS = {  # in the order in which `_read_arrays` takes them
    "offset": None,
    "exposure": None,
    "freq_weights": None,
    "subset": None,
    "missing": "drop",
}
# What glm(), zeroinfl(), hurdle() and mixture() also take.
FURTHER_OPTIONS = ("dispersion", "sample_weights", "var_weights")
_WHICH_WEIGHTS = f"Say which kind you mean: {'; '.join(map(' '.join, WEIGHTS.items()))}."
# Options of pscl, glmmTMB and statsmodels.
_OTHER_NAMES = {
    "dist": "family",
    "inflation": "zero_link",
    "dispformula": "dispersion",
    "var_power": "power",
}


_TEMPLATE = "template"
_OPTIMISERS = ("bfgs", "lbfgs", "newton", "irls", "nm", "ncg", "cg", "powell")  # statsmodels' own


def _taking_template(init: Callable[..., None]) -> Callable[..., None]:
    """Make a constructor take the keywords of ``_get_init_kwds``."""

    @wraps(init)
    def wrapper(self: RegressionModel, *arrays: Any, **options: Any) -> None:
        if _TEMPLATE not in options:
            return init(self, *arrays, **options)
        template, _ = options.pop(_TEMPLATE), options.pop("formula", None)
        endog, exog = (
            *arrays,
            *(options.pop(name, None) for name in ("endog", "exog")[len(arrays) :]),
        )
        data = cloning.with_arrays(template._spec, endog, exog, (template.endog, template.exog))
        self._attach(self._specify(template._options_for_clone(options), *data))
        check(self._spec)

    return wrapper


def method_name(method: Any) -> Any:
    """Take the name of an optimiser to mean maximum likelihood."""
    return "ml" if str(method).lower() in _OPTIMISERS else method


class RegressionModel(LikelihoodModel, saving.Saveable):
    """A likelihood with data.

    A subclass says how one is made up, in `_read_options`, `_split_formula` and `_specify`. It
    extends `_set_up` only if new data need checks or preparation of its own.
    """

    _own_data_options: ClassVar[tuple[str, ...]] = ()
    _works_on_dask: ClassVar[bool] = True
    _takes_penalised_terms: ClassVar[bool] = False  # random effects and smooths
    _results_class: ClassVar[type[Results]] = Results
    _nuisance: Array = np.zeros(0)  # what the likelihood needs after the parameters
    _keeps_empty_groups: ClassVar[bool] = False
    _is_checked = True
    _spec: Specification

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            cls.__init__ = _taking_template(cls.__init__)  # type: ignore[method-assign]

    @staticmethod
    def _read_options(*args: Any, **options: Any) -> dict[str, Any]:
        """Check the model's own options, and return them as plain values."""
        raise NotImplementedError

    @classmethod
    def _split_formula(cls, parsed: Parsed) -> tuple[Mapping[str, Side], str]:
        """Give each part its side of the formula, and spell the formula out."""
        raise NotImplementedError

    @classmethod
    def _specify(
        cls, options: Mapping[str, Any], metadata: Metadata, sample: ModelFrame | None
    ) -> Specification:
        """Build the likelihood, name its parameters and say what it can do. Loading runs this."""
        raise NotImplementedError

    def _set_up(self, options: Mapping[str, Any], metadata: Metadata, sample: ModelFrame) -> None:
        """Specify the model for new data, and refuse what it cannot fit. Loading skips this."""
        self._attach(self._specify(options, metadata, sample))
        check(self._spec, is_penalised=is_wide(self._spec))  # `fit` refuses a wide model

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, subset: Any = None, *, eval_env: Any = 0, **options: Any
    ) -> Self:
        """Build the model from a formula; the functions in `robustmix.formula.api` do the same.

        Examples
        --------
        >>> import robustmix
        >>> robustmix.GLM.from_formula("art ~ ment", datasets.load("bioChemists")).exog_names
        ['Intercept', 'ment', 'sigma']
        """
        if _TEMPLATE in options:
            return cls._clone_of_frame(formula, data, **options)
        data_options = {**_DATA_OPTIONS, **dict.fromkeys(cls._own_data_options)}
        known = [*_parameters_of(cls._read_options), *data_options, "eval_env"]
        refuse_unknown(cls._kind, options, known)
        given = {**data_options, **options, "subset": subset}
        for_data = {option: given.pop(option) for option in data_options}
        plain = cls._read_options(**given)
        if "re_formula" in for_data:  # a third list of terms, which is read as shared ones are
            for_data["shared"] = for_data.pop("re_formula") or "1"
        for_data |= _reading(plain, for_data) | {"takes_penalised": cls._takes_penalised_terms}
        arguments = formula, data, partial(cls._arranged, plain), capture(eval_env, 1)
        if not (is_dask(data) and cls._works_on_dask):
            return cls._create(plain, *read_formula(*arguments, **for_data))
        metadata, example, samples, frame = read_dask(*arguments, **for_data)
        model = cls.__new__(cls)
        model._attach(on_cluster(cls._specify(plain, metadata, None), example, samples, frame))
        check(model._spec)
        return model

    @classmethod
    def _arranged(
        cls, options: Mapping[str, Any], parsed: Parsed
    ) -> tuple[Mapping[str, Side], str]:
        """Do `_split_formula`, and give any point mass at one the terms of that at zero."""
        sides, formula = cls._split_formula(parsed)
        if options.get("one_inflated"):
            sides = {**sides, ONES: replace(sides.get(MIXING, Side()), offsets=(), random=())}
        return sides, formula

    def _read_arrays(
        self,
        options: Mapping[str, Any],
        endog: Any,
        exogs: Mapping[str, Any],
        *rows: Any,
        **own: Any,
    ) -> None:
        """Set up from arrays. ``rows`` are offset, exposure, freq_weights, subset and missing."""
        common = dict(zip(_DATA_OPTIONS, rows, strict=True))
        given = {**common, **own, **_reading(options, common | own)}
        if options.get("one_inflated"):
            exogs = {**exogs, ONES: exogs.get(MIXING)}
        if (dispersion := given.pop("dispersion", None)) is not None:
            exogs = {**exogs, DISPERSION: dispersion}
        self._set_up(options, *read_arrays(endog, exogs, **given))

    @classmethod
    def _create(cls, options: Mapping[str, Any], metadata: Metadata, sample: ModelFrame) -> Self:
        """Make a model of new data, bypassing the constructor, which takes arrays."""
        model = cls.__new__(cls)
        model._set_up(options, metadata, sample)
        return model

    @classmethod
    def _rebuilt(
        cls, options: Mapping[str, Any], metadata: Metadata, sample: ModelFrame | None
    ) -> Self:
        """Make a model of data that were checked before, as those of a saved file were."""
        model = cls.__new__(cls)
        model._attach(cls._specify(options, metadata, sample))
        return model

    def _attach(self, spec: Specification) -> None:
        super().__init__(np.zeros(1))
        self._spec, self.data = spec, cloning.ModelDataView(spec)
        if spec.metadata.design_info is not None:  # statsmodels asks whether there is one
            self.formula = spec.metadata.design_info.formula
        self.endog = None
        self.__dict__.pop("exog", None)  # leaves the property
        if spec.sample is not None:
            rows = spec.sample.rows
            self.endog = spec.observed
            if rows.trials is not None and "var_weights" not in spec.metadata.options:
                self.endog = np.column_stack([rows.y, rows.trials - rows.y])

    @cached_property
    def exog(self) -> Array | None:
        """The mean's design, which is written out only when asked for."""
        sample = self._spec.sample
        return None if sample is None else sample.rows.matrix(MEAN)

    # Clones, which statsmodels' tools make by passing `_get_init_kwds` to the class or to
    # `from_formula`. Those keywords hold the model itself, for all that arrays cannot say.

    def _get_init_kwds(self) -> dict[str, Any]:
        formula = {"formula": self.formula} if hasattr(self, "formula") else {}
        return {**self._plain_options(), **formula, _TEMPLATE: self}

    def _plain_options(self) -> dict[str, Any]:
        """Return the options that a clone may change."""
        names, options = _parameters_of(self._read_options), self._spec.options
        is_plain = not {"start", "neighbours"} & set(names)
        return {name: options[name] for name in names if name in options and is_plain}

    def _options_for_clone(self, given: Mapping[str, Any]) -> Mapping[str, Any]:
        own = self._plain_options()
        refuse_unknown(f"A clone of {self._kind}", given, own)
        changed = self._read_options(**{**own, **given}) if given.items() - own.items() else {}
        return {**self._spec.options, **changed}

    @classmethod
    def _clone_of_frame(
        cls, formula: str, data: Any, template: RegressionModel, **given: Any
    ) -> Self:
        """Its checks wait for `fit`: Mediation holds a column constant, and only predicts."""
        options = template._options_for_clone(given)
        model = cls._rebuilt(options, *cloning.with_frame(template._spec, formula, data))
        model._is_checked, exog = False, model._spec.rows.matrix(MEAN).view(cloning.Exog)
        model.exog, exog.rows = exog, model._spec.rows
        return model

    def _on_rows(self, kept: Array) -> Self:
        """Return the model of some of these rows, with the same designs."""
        data = cloning.some_rows(self._spec, kept, all_groups=self._keeps_empty_groups)
        model = self._rebuilt(self._spec.options, *data)
        check(model._spec)
        return model

    @classmethod
    def _refuse_unknown(cls, unknown: Iterable[str], function: Any = None) -> None:
        """Do `refuse_unknown` for a ``function``, or a ``from_formula``, that lists options."""
        known = list(_parameters_of(function or cls.from_formula))[2:-1]
        refuse_unknown(cls._kind, unknown, known)

    def _with_options(self, **changed: Any) -> Self:
        spec = self._spec
        return self._rebuilt({**spec.options, **changed}, spec.metadata, spec.sample)

    def _results(self, state: FitState) -> Results:
        return (MixedResults if self._spec.metadata.random else self._results_class)(self, state)

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.restore, (saving.flatten_model(self),)

    @numerics()
    def fit(
        self,
        method: str = "ml",
        *,
        start_params: Any = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        maxiter: int | None = None,
        tol: float = 1e-10,
        seed: int = 0,
        use_t: bool | None = None,
        disp: Any = None,
        **options: Any,
    ) -> Results:
        """Fit the model.

        Parameters
        ----------
        method : {"ml", "em", "robust", "res", "mchd", "mhd", "contamination", "trimmed", "bayes"}
            Maximum likelihood by Newton's method or by EM; the recommended robust fit; robust
            expectation-solution with its published defaults; minimum conditional, or marginal,
            Hellinger distance; the model mixed with a density of outliers; trimmed likelihood;
            or, for `ZeroInflated`, posterior sampling. statsmodels' optimisers, such as "bfgs"
            and "newton", mean "ml".
        start_params : array, dict or Series, optional
            In the order, or with the names, of ``params``. Seldom needed.
        cov_type : {"nonrobust", "HC0", "HC1", "HC3", "cluster", "expected"}, optional
            By default "nonrobust" for maximum likelihood, and otherwise "HC3". For a robust fit
            "nonrobust" means "expected", since the likelihood's information does not apply.
            Hellinger fits default to "expected", and have no "HC3". "trimmed" has the bootstrap's
            errors, by cases or by "cluster". With ``sample_weights`` all are design-based, and
            "cluster" replaces "nonrobust" and "expected".
        cov_kwds : dict, optional
            ``{"groups": ..., "strata": ...}`` for "cluster", each a column name or an array. Either
            may be left out, and ``groups`` may be a list of two, for two-way clusters.
        maxiter : int, optional
            By default 200, and 1000 for "em".
        tol : float
            Stop when the next step's squared length, in standard errors, is below this.
        seed : int
            Seeds the random starts and subsamples.
        use_t : bool, optional
            Make tests and intervals with Student's t: see `Results.use_t`.
        disp : optional
            Accepted for statsmodels' sake: a fit prints nothing.
        **options
            ``n_starts`` for every method. For "robust" and "res" also ``psi`` ("bisquare",
            "huber" or "quantile"), its ``tuning``, and ``x_weights`` ("robust", "hat", "none",
            or a weight for each row), and in a mixture the ``root`` ("best" or "modal").
            For "trimmed", the share to ``trim`` (0.1) and the number of
            bootstrap ``reps`` (200). For Hellinger fits ``debias`` (True), and for "mchd" also
            ``bandwidth`` (a half-width in ranks, up to 1, or "cv") and ``conditioning`` ("auto",
            "index" or "local").
            For "contamination": ``inlier_prob`` (0.95, or "estimate"), ``outlier_density`` (a
            number, one for each row, or a function of y), ``consistent`` (True) and a fixed
            ``scale``. ``tuning="auto"`` aims at 95% efficiency, and "adaptive", the default of
            "robust", turns strict if outliers lie near the other rows.
            For "bayes": ``prior_sd`` (2.5, or a dict by name), ``chains``
            (4), each with ``warmup`` (500) and ``draws`` (1000), and ``target_accept`` (0.9).
            With random effects, the methods are "ml" and "robust", and both take ``reml``. "ml"
            takes ``quadrature_points`` for a single grouping, in place of Laplace's method.
            "robust" takes ``tuning`` ("adaptive") and ``x_weights`` ("robust" or "none").
            Other models' own methods and options are described with
            them, in `robustmix.formula.api`.

        Returns
        -------
        Results

        Examples
        --------
        >>> model = rmf.zeroinfl("art ~ ment | ment", datasets.load("bioChemists"), family="negbin")
        >>> model.fit(method="robust").converged
        True
        """
        spec, method, seed = self._spec, self._method(method_name(method)), as_seed(seed)
        use_t = use_t is not None and switch("use_t", use_t)
        if not self._is_checked or is_wide(spec):
            check(spec)
        if spec.dask_data is not None:
            refuse_on_dask(method, bool(cov_kwds), options)
        cov_type, clusters = fit_options.covariance_choice(
            spec, spec.methods[method], cov_type, cov_kwds
        )
        control = {"start_params": start_params, "maxiter": maxiter, "tol": tol, "seed": seed}
        estimate: Any = self._estimate(method, clusters, **control, **options)
        if method in spec.samplers:
            state = record_posterior(spec, estimate)
        else:
            state = record_fit(spec, estimate, method, cov_type, clusters, seed)
        return self._results(with_t(Fit(spec, state), use_t))

    @numerics()
    def fit_regularized(
        self,
        penalty: str = "lasso",
        alpha: Any = "bic",
        method: str = "ml",
        *,
        keep: Any = None,
        folds: Any = 10,
        groups: Any = None,
        n_alphas: int = 100,
        maxiter: int = 200,
        seed: int = 0,
        progress: bool | None = None,
    ) -> RegularizedResults:
        """Minimise -loglike / n + sum_j penalty(alpha, sd_j b_j), to select or shrink the terms.

        This is for `GLM`, `ZeroInflated` and `Hurdle`, with any number of rows. Intercepts and
        dispersions are free. As in glmnet, a Gaussian `GLM` has half its mean squared error in
        place of -loglike / n.

        Parameters
        ----------
        penalty : {"lasso", "ridge", "scad"}
            With t = abs(sd_j b_j): alpha t (Tibshirani 1996), alpha t^2 / 2, or Fan & Li's (2001),
            which does not shrink large effects. Under the lasso and SCAD a term of d columns, such
            as a factor, enters whole: t is the standard deviation of what it adds to the predictor,
            and its alpha is sqrt(d) times as large (Yuan & Lin 2006).
        alpha : "bic", "cv", float or dict
            A number serves all parts, and a dict names each, as in {"mean": 0.2, "inflate": 0.05}.
            "bic" and "cv" choose along a path, on which each part's alpha is in proportion to the
            noise in its gradient. With more than sqrt(n) terms, BIC is Chen & Chen's (2008). Under
            SCAD it is that of the selected terms' unpenalised fit.
        method : {"ml", "robust"}
            "robust" has bisquare equations in place of the score, and a bounded loss in BIC and
            cross-validation. Rows that are far out in any covariate lose their weight.
        keep : list of str, optional
            Terms that are not penalised, such as ``["treated", "inflate_treated"]``.
        folds, groups, seed
            For "cv", as in `robustmix.cross_validate`.
        n_alphas : int
            The steps of the path. It ends early once it can only overfit.
        maxiter : int
            At each step.
        progress : bool, optional
            Whether to show a bar; by default only in a terminal or a notebook.

        Examples
        --------
        >>> model = rmf.glm("art ~ .", datasets.load("bioChemists"), family="negbin")
        >>> model.fit_regularized("scad", method="robust").selected
        ['fem', 'kid5', 'ment']
        """
        state = regularized_state(
            self._spec,
            penalty,
            alpha,
            method,
            keep=keep,
            folds=folds,
            groups=groups,
            n_alphas=n_alphas,
            maxiter=maxiter,
            seed=as_seed(seed),
            progress=progress,
        )
        return RegularizedResults(self, state)

    def _restored(self, state: FitState) -> Results | RegularizedResults:
        return RegularizedResults(self, state) if "path" in state.details else self._results(state)

    def _method(self, method: str) -> str:
        spec = self._spec
        terms = "random effects" if spec.effects else "smooth terms" * bool(spec.curves)
        if terms and str(method).lower() in {*METHODS, "bayes"} - set(spec.methods):
            raise ValueError(
                f"method={method!r} is not available with {terms}. Choose from "
                f"{listing(spec.methods)}."
            )
        return choose("method", method, spec.methods)

    def _all_params(self, params: Any) -> Array:
        return np.append(self._spec.parameter_vector(params), self._nuisance)

    def _estimate(
        self,
        method: str,
        clusters: Clusters | None = None,
        /,
        *,
        start_params: Any = None,
        maxiter: int | None = None,
        tol: float = 1e-10,
        seed: int = 0,
        **options: Any,
    ) -> Estimate:
        spec, chosen = self._spec, self._spec.methods[method]
        for option in {"weights", *WEIGHTS} & options.keys():
            raise ValueError(f"{option}= belongs to the model, and not to fit(). {_WHICH_WEIGHTS}")
        for option in {"reml", "quadrature_points"} & options.keys() - set(chosen.options):
            if not (spec.effects or (spec.curves and option == "reml")):
                smooths = ", or smooths, such as s(x)" * (option == "reml")
                raise ValueError(
                    f"{option}= is for a formula with random terms, such as (1 | g){smooths}."
                )
        chosen.check_options(method, options)
        control = Control(
            fit_options.start_vector(spec, start_params),
            None if maxiter is None else whole_number("maxiter", maxiter, 0),
            number_between("tol", tol, 0, np.inf),
            as_seed(seed),
        )
        rows = replace(spec.rows, clusters=clusters)
        names = [spec.names] if method in spec.samplers else []  # priors are set by name
        return chosen.fit(
            spec.likelihood, rows, control, *names, **fit_options.per_row_options(spec, options)
        )

    def loglike(self, params: Any) -> float:
        """Return the log-likelihood at ``params``, which are on the scale of a result's.

        Examples
        --------
        >>> round(result.model.loglike(result.params) - result.llf, 6) + 0
        0.0
        """
        with numerics():
            return self._likelihood().total(self._all_params(params), self._spec.rows)

    @np.errstate(all="ignore")
    def loglikeobs(self, params: Any) -> Array:
        """Return each row's term of `loglike`, frequency weight included; or else each group's."""
        values = self._likelihood().log_densities(self._all_params(params), self._spec.data.rows)
        return self._by_unit(values)

    def _by_unit(self, values: Array) -> Array:
        rows = self._spec.data.rows
        if rows.groups is None:
            return (values.T * rows.weights).T
        return Grouping.of(rows.groups, rows.weights).sums(values)

    @np.errstate(all="ignore")
    def score(self, params: Any) -> Array:
        """Return the gradient of `loglike`."""
        return self._scores().gradient(self._spec.parameter_vector(params))

    @np.errstate(all="ignore")
    def score_obs(self, params: Any) -> Array:
        """Return the gradient of `loglikeobs`, rows by parameters."""
        return self._by_unit(self._scores().contributions(self._spec.parameter_vector(params)))

    @np.errstate(all="ignore")
    def hessian(self, params: Any) -> Array:
        """Return the matrix of second derivatives of `loglike`."""
        return -dense(self._scores().information(self._spec.parameter_vector(params)))

    def information(self, params: Any) -> Array:
        """Return the observed information, which is minus `hessian`."""
        return -self.hessian(params)

    def _likelihood(self) -> Likelihood:
        """Return what `loglike` and its derivatives evaluate. A model that has none refuses."""
        return self._spec.likelihood

    def _scores(self) -> Any:
        """Return what has the likelihood's ``gradient``, ``contributions`` and ``information``."""
        likelihood, rows = self._likelihood(), self._spec.rows
        if isinstance(likelihood, MixedLikelihood):
            return ReportedScores(likelihood, rows)
        return Equations(likelihood, rows)

    @np.errstate(all="ignore")
    def predict(self, params: Any, exog: Any = None, *, which: str = "mean", **inputs: Any) -> Any:
        """Predict at any ``params``. The other arguments are those of `Results.predict`.

        For a formula too, ``exog`` may be a matrix with the columns of the mean's design.
        """
        spec, exog = cloning.rows_of_design(self._spec, exog, self.__dict__.get("exog"))
        return predictions.predict(spec, self._all_params(params), exog, which, **inputs)

    def get_distribution(
        self, params: Any, scale: Any = None, exog: Any = None, **inputs: Any
    ) -> Any:
        """Return the rows' distributions at any ``params``, as `Results.get_distribution` does.

        ``scale`` is accepted for statsmodels' sake: the dispersion is among the ``params``.
        """
        spec, exog = cloning.rows_of_design(self._spec, exog, self.__dict__.get("exog"))
        new = predictions.rows_to_predict(spec, exog, predictions.reading_for("prob"), **inputs)
        return FittedDistribution(spec.likelihood, self._all_params(params)[None], new)


def require_model(model: Any, what: str) -> RegressionModel:
    if not isinstance(model, RegressionModel):
        advice = " Pass result.model." * isinstance(model, Results)
        raise ValueError(
            f"{what} takes a robustmix model that is not yet fitted, and not a "
            f"{type(model).__name__}.{advice}"
        )
    return model


def _reading(options: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Check the data's options against the family, and return what else reading them needs."""
    names = {option for option, value in given.items() if value is not None}
    if not names & set(FURTHER_OPTIONS):
        return {}
    family = family_of(options)
    check_options(family, names)
    return {"totaller": totaller(family)}


@cache
def _parameters_of(function: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(inspect.signature(function).parameters)


def refuse_unknown(kind: str, options: Iterable[str], known: Collection[str]) -> None:
    for option in (option for option in options if option not in known):
        hint = suggestion(_OTHER_NAMES.get(option, option), known)
        if option == "weights":
            hint = f" {_WHICH_WEIGHTS}"
        elif option in FURTHER_OPTIONS:
            hint = " Only glm(), zeroinfl(), hurdle() and mixture() have that."
        elif option in ("truncated", "one_inflated"):
            other = "mixture" if option == "truncated" else "zeroinfl"
            hint = f" Only glm() and {other}() have that."
        raise ValueError(f"{kind}() has no option {option!r}.{hint} It has {listing(known, 20)}.")
