"""A marginal zero-inflated model for groups of counts, fitted by estimating equations."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn

from robustmix.data.model_data import MEAN, MIXING
from robustmix.estimators.gee import GEE_METHODS
from robustmix.formula.model_frame import Metadata, ModelFrame
from robustmix.likelihoods.correlation import STRUCTURES, Marginal
from robustmix.models.checks import check_series, require_counts, require_groups
from robustmix.models.options import read_cov_struct
from robustmix.models.two_part import WithZeros
from robustmix.results.gee import GEEResults
from robustmix.results.specification import Specification


class ZeroInflatedGEE(WithZeros):
    """The model of `robustmix.formula.api.gee_zeroinfl`, from arrays. It has no likelihood.

    Parameters
    ----------
    endog, exog, exog_infl : array_like
        As in `ZeroInflated`.
    groups, time, cov_struct, family, link, zero_link, offset, exposure, freq_weights, subset
        As in `robustmix.formula.api.gee_zeroinfl`, and so is ``missing``.

    Examples
    --------
    >>> from robustmix import ZeroInflatedGEE
    >>> epil = datasets.load("epil")
    >>> float(ZeroInflatedGEE(epil.y, groups=epil.subject).fit().params["const"].round(1))
    2.2
    """

    _kind = "gee_zeroinfl"
    _results_class = GEEResults
    _title = "Marginal (GEE) zero-inflated"
    _own_data_options = ("groups", "time")
    _works_on_dask = False

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        exog_infl: Any = None,
        *,
        groups: Any,
        time: Any = None,
        cov_struct: Any = "exchangeable",
        family: Any = "poisson",
        link: Any = None,
        zero_link: Any = "logit",
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
    ) -> None:
        options = self._read_options(family, link, zero_link, cov_struct)
        exogs = {MEAN: exog, MIXING: exog_infl}
        rows = offset, exposure, freq_weights, subset, missing
        self._read_arrays(options, endog, exogs, *rows, groups=groups, time=time)

    @staticmethod
    def _read_options(  # type: ignore[override]
        family: Any = "poisson",
        link: Any = None,
        zero_link: Any = "logit",
        cov_struct: Any = "exchangeable",
    ) -> dict[str, Any]:
        options = WithZeros._read_options(family, link, zero_link)
        return {**options, "cov_struct": read_cov_struct(cov_struct, STRUCTURES)}

    def _set_up(self, options: Mapping[str, Any], metadata: Metadata, sample: ModelFrame) -> None:
        require_counts(options["family"])
        require_groups(self._kind, metadata)
        super()._set_up(options, metadata, sample)
        if options["cov_struct"] == "ar1":
            check_series(metadata, sample, "Use cov_struct='exchangeable'.")

    @classmethod
    def _specify(
        cls, options: Mapping[str, Any], metadata: Metadata, sample: ModelFrame | None
    ) -> Specification:
        plain = super()._specify(options, metadata, sample)
        rows = plain.likelihood
        marginal = Marginal(rows.predictors, rows.components, structure=options["cov_struct"])
        return replace(
            plain, likelihood=marginal, methods=GEE_METHODS, is_plain=False, has_lr_test=False
        )

    def _likelihood(self) -> NoReturn:
        raise ValueError(
            "A GEE model has no likelihood, and so no score or Hessian. For one, use "
            "mixed_zeroinfl(), or zeroinfl() for independent rows."
        )
