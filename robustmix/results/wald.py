"""Wald tests, in the forms that statsmodels returns."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from robustmix._typing import Array
from robustmix.exceptions import MisfitWarning
from robustmix.inference.covariance import Covariance
from robustmix.inference.wald import constraints, wald_statistic
from robustmix.messages import warn
from robustmix.results.fit import FitState
from robustmix.results.specification import Specification


def t_test(
    names: Sequence[str], params: Array, covariance: Covariance, hypothesis: Any
) -> ContrastResults:
    contrasts, constants = constraints(hypothesis, names)
    effect, error = contrasts @ params, covariance.deviations(contrasts)
    with np.errstate(all="ignore"):
        z = np.where(np.isfinite(error), (effect - constants) / error, np.nan)
    if np.isnan(z).any():
        _warn_untestable(covariance)
    return ContrastResults(
        effect=effect, statistic=z, sd=error, df_denom=np.inf, distribution="norm"
    )


def wald_test(
    names: Sequence[str], params: Array, covariance: Covariance, hypothesis: Any
) -> ContrastResults:
    statistic, df = wald_statistic(params, covariance, *constraints(hypothesis, names))
    if np.isnan(statistic):
        _warn_untestable(covariance)
    return ContrastResults(
        chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,)
    )


def wald_test_terms(
    spec: Specification,
    state: FitState,
    *,
    skip_single: bool,
    extra_constraints: Iterable[tuple[str, Any]],
    combine_terms: Iterable[str],
) -> WaldTestResults:
    tested: dict[str, list[int]] = {}
    by_term = defaultdict(list)
    for part, positions in spec.located_parts():
        for term, columns in spec.metadata.terms[part.design].items() if part.design else ():
            tested[part.prefix + term] = list(positions[columns])
            by_term[term].append(part.prefix + term)
    combined = {piece: [name for name in tested if piece in name] for piece in combine_terms}
    for term, names in by_term.items():
        if len(names) > 1 and term not in ("Intercept", "const"):
            combined[f"{term} (jointly)"] = names

    identity = np.eye(len(state.params))
    hypotheses: list[tuple[str, Array, Array | float]] = [
        (name, identity[positions], 0.0)
        for name, positions in tested.items()
        if len(positions) > skip_single
    ]
    for title, names in combined.items():
        if not names:
            raise ValueError(f"combine_terms has {title!r}, which is in no term's name.")
        hypotheses.append((title, identity[[p for name in names for p in tested[name]]], 0.0))
    hypotheses += [(name, *constraints(given, spec.names)) for name, given in extra_constraints]

    results = [wald_statistic(state.params, state.covariance, r, q) for _, r, q in hypotheses]
    table = pd.DataFrame(
        results, [name for name, _, _ in hypotheses], ["statistic", "df_constraint"]
    )
    table.insert(1, "pvalue", special.chdtrc(*table.to_numpy(dtype=float).T[::-1]))
    if table["statistic"].isna().any() and not state.covariance.flat.size:
        _warn_untestable(state.covariance)
    return WaldTestResults(None, "chi2", None, table=table)


def _warn_untestable(covariance: Covariance) -> None:
    cause = "its covariance is singular, as happens with more constraints than clusters"
    if covariance.flat.size:
        cause = "it involves a parameter at a boundary, which has no standard error"
    warn(f"A hypothesis has no Wald test, and gets NaN: {cause}.", MisfitWarning)
