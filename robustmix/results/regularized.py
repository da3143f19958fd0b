"""The results of ``fit_regularized``."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustmix import saving
from robustmix._typing import Array
from robustmix.diagnostics import estimate_plots
from robustmix.estimators.regularized.penalties import PENALTIES
from robustmix.exceptions import UnavailableError
from robustmix.formula.narrowing import narrowed
from robustmix.messages import listing
from robustmix.results import summary
from robustmix.results.base import Results, save_copy
from robustmix.results.fit import FitState
from robustmix.results.regularized_fit import selectable_terms
from robustmix.results.report import Report, Section, Summary, number
from robustmix.results.specification import Model

# The members of `Results` that need no covariance.
_SHARED = """model method converged warnings params llf nobs predict fittedvalues log_score simulate
    get_distribution resid resid_pearson resid_deviance resid_quantile deviance pearson_chi2
    weights outliers plot_rootogram plot_qq plot_weights remove_data""".split()  # noqa: SIM905
_RULES = {"bic": "chosen by BIC", "cv": "chosen by cross-validation", "given": "as given"}


class RegularizedResults(saving.Saveable):
    """A lasso, ridge or SCAD fit, and the path that led to it.

    It has those members of `Results` that need no standard errors: ``params``, ``predict``,
    ``log_score``, ``fittedvalues``, the residuals, ``weights``, ``outliers``, ``simulate``,
    ``llf``, ``converged`` and ``warnings``. The estimates are shrunk and selected, so they have no
    tests.

    Examples
    --------
    >>> model = rmf.zeroinfl("art ~ .", datasets.load("bioChemists"))
    >>> lasso = model.fit_regularized()
    >>> "ment" in lasso.selected, "phd" in lasso.selected
    (True, False)
    """

    _is_result = True

    def __init__(self, model: Model, state: FitState) -> None:
        self._plain = Results(model, state)

    def __getattr__(self, name: str) -> Any:
        if name in (*_SHARED, "_spec", "_state"):
            return getattr(self._plain, name)
        if name.startswith("_") or not hasattr(Results, name):
            raise AttributeError(f"A penalised fit has no attribute {name!r}.")
        raise UnavailableError(
            f"A penalised fit has no {name}: its estimates are shrunk and selected, so it has no "
            "standard errors, p-values or AIC. refit() gives the ordinary fit of the chosen terms."
        )

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *_SHARED]

    def __repr__(self) -> str:
        return f"<{self._title}, fitted by {self.method!r}; see .summary()>"

    @property
    def _title(self) -> str:
        return (
            f"{self._spec.title}, with a {PENALTIES[self._state.settings['penalty']].title} penalty"
        )

    @property
    def _path(self) -> dict[str, Any]:
        return self._state.details["path"]

    @property
    def alpha(self) -> float | dict[str, float]:
        """The fit's penalty, or a dict of its parts', as ``fit_regularized`` takes it."""
        own = {name: float(v[self._path["chosen"]]) for name, v in self._path["alphas"].items()}
        return own if len(own) > 1 else own["mean"]

    @property
    def selected(self) -> list[str]:
        """The terms that are not zero, with the prefix of their part, such as "inflate_age"."""
        sizes = self._path["sizes"][self._path["chosen"]]
        return [
            name for name, size in zip(selectable_terms(self._spec), sizes, strict=True) if size
        ]

    @property
    def path(self) -> pd.DataFrame:
        """A row for each penalty that was tried, the largest first.

        It has the mean's ``alpha`` and that of any other part; ``df``, ``loglike`` and ``bic``;
        under cross-validation ``cv_loss`` and its standard error; and whether the fit ``converged``
        and was ``chosen``. A robust fit's criteria use a bounded loss.
        """
        kept = self._path
        alphas = {
            f"{name}_alpha".removeprefix("mean_"): own for name, own in kept["alphas"].items()
        }
        table = pd.DataFrame({**alphas, **kept["columns"]}, copy=True).rename_axis("step")
        unused = [] if self._state.settings["rule"] == "cv" else ["cv_loss", "cv_error"]
        return table.drop(columns=unused).assign(chosen=table.index == kept["chosen"])

    @property
    def path_params(self) -> pd.DataFrame:
        """The estimates in each row of `path`. Only the chosen row is solved to full precision."""
        return pd.DataFrame(self._path["params"], self.path.index, self._spec.names, copy=True)

    def tidy(self) -> pd.DataFrame:
        """Return each parameter's ``part``, ``term`` and ``estimate``.

        Examples
        --------
        >>> model = rmf.glm("art ~ .", datasets.load("bioChemists"), family="poisson")
        >>> list(model.fit_regularized(alpha=0.1).tidy())
        ['part', 'term', 'estimate']
        """
        return self._plain.tidy()[["part", "term", "estimate"]]

    def summary(self) -> Summary:
        """Summarise the fit, with the estimates that are not zero.

        Examples
        --------
        >>> model = rmf.glm("art ~ .", datasets.load("bioChemists"), family="poisson")
        >>> print(model.fit_regularized().summary())
        Poisson regression, with a lasso penalty
        ...
        """
        spec, state, row = self._spec, self._state, self.path.iloc[self._path["chosen"]]
        sections = [
            Section(
                f"{part.title}: {part.meaning}",
                [[spec.names[j], number(state.params[j])] for j in own if state.params[j]],
            )
            for part, own in spec.located_parts()
        ]
        alphas = self._path["alphas"]
        sizes = [
            f"{own[row.name]:.4g}" + f" ({name})" * (len(alphas) > 1)
            for name, own in alphas.items()
        ]
        how = f"bisquare equations (tuning={state.settings.get('tuning')})"
        terms = len(selectable_terms(spec))
        about = [
            *summary.data_facts(spec),
            (
                "Method",
                f"{state.method}: penalised {'likelihood' if state.method == 'ml' else how}",
            ),
            ("Alpha", f"{', '.join(sizes)}, {_RULES[state.settings['rule']]}"),
            ("Selected", f"{len(self.selected):,} of {terms:,} terms; df = {row.df:.4g}"),
            *summary.downweighted_fact(spec, state),
            ("Inference", "none, since the estimates are shrunk and selected; see refit()"),
            ("Converged", "yes" if state.converged else "NO"),
        ]
        return Summary(Report(self._title, about, ["", "coef"], sections, state.warnings))

    def plot_path(self, ax: Any = None) -> Any:
        """Plot each term's size against the penalty, above the criterion that chose it.

        A term's size is the standard deviation of what it adds to its predictor, with the sign of
        its coefficient if it has one. The largest selected terms are named.

        Parameters
        ----------
        ax : Axes, or two, optional
            With one, the criterion is left out.

        Examples
        --------
        >>> model = rmf.glm("art ~ .", datasets.load("bioChemists"), family="poisson")
        >>> len(model.fit_regularized().plot_path().axes)
        2
        """
        table, rule = self.path, self._state.settings["rule"]
        sizes = pd.DataFrame(self._path["sizes"], columns=list(selectable_terms(self._spec)))
        label = "held-out loss" if rule == "cv" else "BIC"
        values = table["cv_loss" if rule == "cv" else "bic"].rename(label)
        errors = table["cv_error"].to_numpy() if rule == "cv" else None
        alphas = next((own for own in self._path["alphas"].values() if own.any()), table["alpha"])
        return estimate_plots.regularization_path(
            alphas, sizes, self._path["chosen"], values, errors, ax
        )

    def refit(self, method: str | None = None, **options: Any) -> Results:
        """Fit the selected terms without a penalty, on the same rows.

        Its errors and p-values take the terms as given in advance, and so are too small. Its
        summary says so. For valid ones, select on one half of the data and fit on the other.

        Parameters
        ----------
        method : str, optional
            By default this fit's.
        **options
            Those of ``fit``.

        Examples
        --------
        >>> model = rmf.glm("art ~ .", datasets.load("bioChemists"), family="poisson")
        >>> model.fit_regularized(alpha=0.3).refit().model.formula
        'art ~ ment'
        """
        spec, selected = self._spec, set(self.selected)
        kept: dict[str, Array] = {}
        for name, (part, columns) in selectable_terms(spec).items():
            marks = kept.setdefault(part, np.ones(spec.metadata.widths[part], dtype=bool))
            marks[columns] = name in selected
        if empty := [
            part.name for part in spec.parts if not kept.get(part.design, np.ones(1)).any()
        ]:
            raise ValueError(
                f"Nothing is left to fit in the part {listing(empty)}, which has no intercept and "
                "no selected term. Give it an intercept, or use a smaller alpha."
            )
        model = self.model._create(spec.options, *narrowed(spec.metadata, spec.data, kept))
        fit = model.fit(method or self.method, **options)
        if not PENALTIES[self._state.settings["penalty"]].selects:
            return fit
        remark = (
            f"{PENALTIES[self._state.settings['penalty']].title} chose these terms from the same "
            "rows. The errors and p-values ignore the selection, and are too small"
        )
        details = fit._state.details
        details = {**details, "facts": {**details.get("facts", {}), "Selection": remark}}
        return type(fit)(model, replace(fit._state, details=details))

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the fit and its path to a path or a binary file, for `robustmix.load`.

        Examples
        --------
        >>> import io, robustmix
        >>> model = rmf.glm("art ~ .", datasets.load("bioChemists"), family="poisson")
        >>> model.fit_regularized(alpha=0.3).save(file := io.BytesIO(), remove_data=True)
        >>> robustmix.load(io.BytesIO(file.getvalue())).selected
        ['ment']
        """
        save_copy(self, fname, remove_data=remove_data)

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.restore, (saving.flatten(self),)
