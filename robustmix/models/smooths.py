"""Adding a formula's smooth terms to a model."""

from dataclasses import replace

from robustmix.estimators.registry import METHODS, Method
from robustmix.estimators.smooth.ml import fit_smooth
from robustmix.estimators.smooth.robust import fit_robust_smooth
from robustmix.formula.smooths import smooth_curves
from robustmix.likelihoods.predictors import Smooth
from robustmix.results.specification import Specification

_SANDWICHES = ("HC3", "HC0", "HC1", "cluster")
SMOOTH_METHODS = {
    "ml": Method(
        fit_smooth,
        "penalised maximum likelihood",
        ("nonrobust", *_SANDWICHES),
        maximises_likelihood=True,
        objective="criterion",
    ),
    "robust": Method(
        fit_robust_smooth, "penalised robust equations", _SANDWICHES, objective="criterion"
    ),
}


def with_smooths(spec: Specification) -> Specification:
    """Return the model with the penalties of any smooth terms that its formula has."""
    curves = tuple(smooth_curves(spec.metadata.design_info))
    if not any(curve.roughness.any() for curve in curves):  # through two values, each is a line
        return spec
    predictors = []
    for predictor in spec.likelihood.predictors:
        block = predictor.blocks[0]
        own = [curve for curve in curves if curve.part == block.design]
        smooths = (Smooth(block.span.start + curve.columns, curve.roughness) for curve in own)
        predictors.append(replace(predictor, smooths=tuple(smooths)))
    return replace(
        spec,
        title=f"{spec.title} with smooth terms",
        likelihood=replace(spec.likelihood, predictors=tuple(predictors)),
        curves=curves,
        methods=SMOOTH_METHODS if spec.methods is METHODS else spec.methods,
        is_plain=False,
        has_lr_test=False,
    )
