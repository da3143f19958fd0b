"""A fit as a model of the marginaleffects package, which is imported only when asked for."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.formula.columns import plain_level
from robustmix.formula.source import Source
from robustmix.inference.prediction import predict
from robustmix.likelihoods.var_weights import divisor
from robustmix.messages import listing
from robustmix.numerics.low_rank import dense, outer_square
from robustmix.results.fit import Fit
from robustmix.results.predictions import Predictive, quantities_called
from robustmix.results.variables import Variables

_ROW = "robustmix_row"  # which fitted row a new one came from, for its trials and its area
_WEIGHTS = "robustmix_weight"


@dataclass(frozen=True)
class _Rows:
    """What stands in for a design matrix."""

    rows: ModelData

    @property
    def shape(self) -> tuple[int]:
        return (len(self.rows),)

    def __getitem__(self, index: slice) -> "_Rows":
        return _Rows(self.rows[index])


def adapter(fit: Fit, model: Predictive, variables: Variables, which: str) -> Any:
    try:
        import polars as pl
        from marginaleffects.classes import ModelAbstract, ModelVault
    except ImportError as error:
        raise ImportError("This needs: pip install 'robustmix[marginaleffects]'.") from error
    if fit.is_posterior:
        raise ValueError(
            "marginaleffects uses the delta method, and a posterior has draws. Use "
            "marginal_means() or get_margeff()."
        )
    spec, quantities = model.spec, quantities_called(model.spec, which)
    factors = {
        name: {str(plain_level(level)): j for j, level in enumerate(variables.levels(name))}
        for name in variables.names
        if not variables.is_numeric(name) and variables.column(name).dtype != bool
    }
    levels = {name: variables.levels(name) for name in factors}

    def column(name: str) -> Any:
        values = variables.column(name)
        if name not in factors:
            return pl.Series(name, values.to_numpy())
        codes, labels = pd.Index(levels[name]).get_indexer(values), list(factors[name])
        return pl.Series(name, labels, pl.Enum(labels)).gather(codes)

    class Adapter(ModelAbstract):
        def get_exog(self, newdata: Any) -> _Rows:
            source, columns = Source(newdata), {}
            for name in variables.names:
                columns[name] = own = source.column(name)
                if name in factors:
                    codes = own.astype(str).map(factors[name])
                    for level in own[codes.isna()][:1]:
                        variables.read(name, level)
                    columns[name] = pd.Series(levels[name].array.take(codes.to_numpy(int)))
            rows = np.zeros(len(source)) if _ROW not in source.names else source.column(_ROW)
            return _Rows(variables.in_rows(np.asarray(rows).round().astype(int), columns).rows({}))

        def get_predict(self, params: Array, newdata: Any) -> Any:
            rows = (newdata if isinstance(newdata, _Rows) else self.get_exog(newdata)).rows
            with np.errstate(all="ignore"):
                values = predict(spec.likelihood, np.asarray(params), rows, quantities[""])
            return pl.DataFrame({"rowid": np.arange(len(rows), dtype=np.int32), "estimate": values})

        def get_vcov(self, vcov: Any = True) -> Array | None:
            if not isinstance(vcov, bool):
                raise ValueError("Choose the covariance when fitting, with fit(cov_type=).")
            return self.vault.vcov if vcov else None

        def get_df(self) -> float:
            return model.t_df

        def get_autodiff_args(self) -> None:
            return None

    if "" not in quantities:
        raise ValueError(
            f"which={which!r} has a value for each of {listing(quantities)}, and marginaleffects "
            "takes one. Use marginal_means() or get_margeff()."
        )
    sample, response, (params,) = variables.sample, spec.metadata.response, model.draws
    size = divisor(spec.likelihood.family, sample.rows)
    data = pl.DataFrame([column(name) for name in variables.names]).with_columns(
        pl.Series(response, sample.rows.y / (1.0 if size is None else size)),
        pl.Series(_ROW, np.arange(len(sample.rows))),
        pl.Series(_WEIGHTS, sample.rows.weights),
    )
    covariance = model.covariance()
    varying = [n for n in variables.design_info.columns() if variables.column(n).nunique() > 1]
    names = [*spec.names, *(f"nuisance{j}" for j in range(len(params)))][: len(params)]
    vault = ModelVault(
        coef=params,
        coefnames=np.array(names),
        # Its formula only lists the variables. The designs are the fit's own.
        formula=f"`{response}` ~ " + (" + ".join(f"`{n}`" for n in variables.names) or "1"),
        modeldata=data,
        package="robustmix",
        vcov=outer_square(covariance.root) + outer_square(dense(covariance.flat)),
        variable_names=[response, *varying],
    )
    return Adapter(None, vault)
