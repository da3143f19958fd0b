"""Finite mixtures of linear mixed models."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any

import numpy as np

from robustmix.data.model_data import MEAN, MIXING, RANDOM
from robustmix.estimators.lmm_mixture.fit import MIXED_MIXTURE_METHODS
from robustmix.estimators.lmm_mixture.scores import SubjectScores
from robustmix.exceptions import DataWarning
from robustmix.families.registry import FAMILIES
from robustmix.formula.model_frame import Metadata, ModelFrame
from robustmix.formula.parser import Parsed, Side
from robustmix.likelihoods import builders
from robustmix.likelihoods.correlation import Autoregressive
from robustmix.messages import choose, number_between, plural, warn
from robustmix.models.base import RegressionModel, method_name
from robustmix.models.checks import check_rank, check_series, require_groups
from robustmix.models.mixture import Mixture
from robustmix.models.options import read_cov_struct
from robustmix.models.parts import mean_part, mixing_parts
from robustmix.results.lmm_mixture import MixedLMMixtureResults
from robustmix.results.specification import Part, Specification

_GAPS = (0.04, 1e6)


def _is_ar1(options: Mapping[str, Any], metadata: Metadata) -> bool:
    return options.get("cov_struct", "ar1" if "time" in metadata.options else None) == "ar1"


def _with_its_df(member: Callable[..., Any]) -> Any:
    """Make a member of the normal model take the longer ``params`` of a t fit too."""

    @wraps(member)
    def wrapper(model: "MixedLMMixture", params: Any, *args: Any, **options: Any) -> Any:
        if model._spec.options["df"] == np.inf:
            rule = {model.k: "separate", 1: "common"}.get(len(params) - len(model._spec.names))
            named = hasattr(params, "keys") and "comp1_df" in params
            model = model._with_options(df="separate" if named else rule) if rule else model
        return member(model, params, *args, **options)

    return wrapper


class MixedLMMixture(RegressionModel):
    """The model of `robustmix.formula.api.mixedlm_mixture`, from arrays.

    ``loglike`` and its derivatives are those of the normal mixture, or of the t mixture if
    ``params`` has degrees of freedom. For fixed ones, use the fit's own ``result.model``.

    Parameters
    ----------
    endog, exog, exog_infl : array_like
        As in `Mixture`.
    exog_re : array_like, optional
        The design of the random effects; by default a constant.
    groups, k, time, cov_struct, offset, freq_weights, subset, missing
        As in `robustmix.formula.api.mixedlm_mixture`.

    Examples
    --------
    >>> from robustmix import MixedLMMixture
    >>> sleep = datasets.load("sleepstudy")
    >>> round(MixedLMMixture(sleep.Reaction, groups=sleep.Subject, k=1).fit().llf, 1)
    -955.3
    """

    _kind = "mixedlm_mixture"
    _results_class = MixedLMMixtureResults
    _own_data_options = ("groups", "re_formula", "time")
    _works_on_dask = False

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        exog_infl: Any = None,
        *,
        groups: Any,
        exog_re: Any = None,
        k: int = 2,
        time: Any = None,
        cov_struct: Any = None,
        offset: Any = None,
        freq_weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
    ) -> None:
        exogs = {MEAN: exog, MIXING: exog_infl, RANDOM: exog_re}
        rows = offset, None, freq_weights, subset, missing
        self._read_arrays(
            self._read_options(k, cov_struct), endog, exogs, *rows, groups=groups, time=time
        )

    @property
    def k(self) -> int:
        """The number of components."""
        return self._spec.options["k"]

    @staticmethod
    def _read_options(k: int = 2, cov_struct: Any = None) -> dict[str, Any]:
        options = {"k": Mixture._read_options(k)["k"], "link": "identity", "df": np.inf}
        if cov_struct is not None:
            options["cov_struct"] = read_cov_struct(cov_struct, ("independence", "ar1"))
        return options

    @classmethod
    def _split_formula(cls, parsed: Parsed) -> tuple[Mapping[str, Side], str]:
        sides, formula = Mixture._split_formula(replace(parsed, shared=None))
        random = parsed.shared or Side()
        if random.offsets:
            raise ValueError("re_formula takes no offset. Put it in the formula.")
        return {**sides, RANDOM: random}, formula

    def _set_up(self, options: Mapping[str, Any], metadata: Metadata, sample: ModelFrame) -> None:
        require_groups(self._kind, metadata)
        super()._set_up(options, metadata, sample)
        rows, names = sample.rows, metadata.names[RANDOM]
        check_rank(rows.matrix(RANDOM), rows.weights, names)
        assert rows.groups is not None
        if _is_ar1(options, metadata):
            check_series(metadata, sample, "Use cov_struct='independence'.")
            if rows.time is None and metadata.n_missing:
                warn(
                    "With no time=, cov_struct='ar1' takes the rows on either side of a missing "
                    "one as successive, which understates rho. Pass time=.",
                    DataWarning,
                )
            if not _GAPS[0] < (gap := Autoregressive(rows).typical) < _GAPS[1]:
                raise ValueError(
                    f"Successive rows are typically {gap:.3g} apart in time, so the correlation "
                    "over one unit of it would be lost in rounding. Rescale time, to gaps near 1."
                )
            if np.bincount(rows.groups).max() <= len(names) + 1:
                raise ValueError(
                    f"AR(1) errors need groups of at least {len(names) + 2} rows, to be told from "
                    "the random effects. Use cov_struct='independence', or a shorter re_formula."
                )
        if np.bincount(rows.groups, rows.weights).max() <= len(names):
            raise ValueError(
                f"No group of {metadata.options['groups'] or 'groups'!r} has more rows than its "
                f"{len(names)} random effects, so they cannot be told from the errors. Use a "
                "shorter re_formula, or mixture()."
            )

    @classmethod
    def _specify(
        cls, options: Mapping[str, Any], metadata: Metadata, sample: ModelFrame | None
    ) -> Specification:
        k, df, names = options["k"], options["df"], metadata.names
        prefixes = [f"comp{j + 1}_" for j in range(k)]
        mean = mean_part(FAMILIES["gaussian"], "identity", names[MEAN])
        pairs = zip(*np.triu_indices(len(names[RANDOM])), strict=True)
        entries = [f"re_cov[{names[RANDOM][a]},{names[RANDOM][b]}]" for a, b in pairs]
        normal = df == np.inf
        spread = "covariance" if normal else "scale matrix"
        sigma = f"sigma is the errors' {'standard deviation' if normal else 'scale'}"
        parts = [
            *(replace(mean, title=f"Component {j + 1}", prefix=p) for j, p in enumerate(prefixes)),
            Part(
                "Random effects",
                f"their {spread}",
                [p + e for p in prefixes for e in entries],
                signed=True,
                variances=tuple(f"{p}re_cov[{e},{e}]" for p in prefixes for e in names[RANDOM]),
            ),
            Part("Dispersion", sigma, [f"{p}sigma" for p in prefixes]),
        ]
        if isinstance(df, str):
            labels = ["df"] if df == "common" else [f"{p}df" for p in prefixes]
            limit = "those tails are no heavier than the normal's, which method='ml' fits"
            parts.append(
                Part("Degrees of freedom", "fewer mean heavier tails", labels, limit=limit)
            )
        if ar1 := _is_ar1(options, metadata):
            labels = [f"{p}rho" for p in prefixes]
            limit = "those errors need no serial correlation: cov_struct='independence' is simpler"
            parts.append(
                Part(
                    "Serial correlation",
                    "of errors one unit of time apart",
                    labels,
                    limit=limit,
                    signed=True,
                    bounds=(-1.0, 1.0),
                )
            )
        errors = "normal" if normal else "t" if isinstance(df, str) else f"t({df:g})"
        return Specification(
            f"Mixture of {plural(k, f'{errors} linear mixed model')}",
            options,
            builders.mixed_mixture(k, {part: len(own) for part, own in names.items()}, df, ar1=ar1),
            (*parts, *mixing_parts(k, names[MIXING])),
            metadata,
            sample,
            [prefix[:-1] for prefix in prefixes],
            methods=MIXED_MIXTURE_METHODS,
            is_plain=False,
        )

    def fit(self, method: str = "ml", **options: Any) -> MixedLMMixtureResults:
        """Fit the model. The common arguments are those of `ZeroInflated.fit`.

        Parameters
        ----------
        method : {"ml", "t", "robust"}
            The normal mixture, or the multivariate t one, of which "robust" is another name.
        df : {"common", "separate"} or float
            For "t": estimate one for all components (the default), or one for each, or fix it.
        n_starts : int, optional

        Examples
        --------
        >>> sleep = datasets.load("sleepstudy")
        >>> model = rmf.mixedlm_mixture("Reaction ~ Days", sleep, 1, groups="Subject")
        >>> float(model.fit("t", df=4).params["comp1_Days"].round(1))
        10.3
        """
        df = np.inf if self._method(method_name(method)) == "ml" else options.pop("df", "common")
        if isinstance(df, str):
            df = choose("df", df, ("common", "separate"))
        elif df != np.inf:
            df = number_between("df", df, 0, 1e6)
        result: Any = RegressionModel.fit(self._with_options(df=df), method, **options)
        return result

    def _scores(self) -> SubjectScores:
        return SubjectScores(self._spec.likelihood, self._spec.rows)  # type: ignore[arg-type]

    loglike = _with_its_df(RegressionModel.loglike)
    loglikeobs = _with_its_df(RegressionModel.loglikeobs)
    score = _with_its_df(RegressionModel.score)
    score_obs = _with_its_df(RegressionModel.score_obs)
    hessian = _with_its_df(RegressionModel.hessian)
    predict = _with_its_df(RegressionModel.predict)
    get_distribution = _with_its_df(RegressionModel.get_distribution)
