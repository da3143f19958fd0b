"""A formula whose right side is arithmetic on columns and named parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from robustmix._typing import Array
from robustmix.formula.expressions import Expression, Reader, placeholder
from robustmix.formula.scope import BUILT_IN
from robustmix.formula.source import Source
from robustmix.formula.tokens import source, split, tokenise
from robustmix.messages import listing


def read_curve(
    formula: str, data: Source, parameters: Sequence[str], environment: Mapping[str, Any]
) -> tuple[Expression, str]:
    """Return the curve, and a linear formula whose design is the variables that the curve reads."""
    halves = split(tokenise(formula), "~")
    if len(halves) != 2 or not all(halves):
        raise ValueError("The formula needs one '~', as in 'rate ~ vmax * conc / (km + conc)'.")
    clashes = [name for name in parameters if name in data.names]
    if clashes:
        raise ValueError(
            f"{listing(clashes)} is both a parameter and a column. Rename the parameter."
        )
    # Here nothing but a power can be meant by '^'.
    tokens = [replace(token, text="**") if token.text == "^" else token for token in halves[1]]
    curve = Reader([*data.names, *parameters], environment)(tokens)
    unused = [name for name in parameters if name not in curve.columns]
    if unused:
        raise ValueError(f"start has {listing(unused)}, which the formula does not use.")
    terms = [f"I(1.0 * `{name}`)" for name in _variables(curve, parameters)]
    return curve, f"{source(halves[0])} ~ {' + '.join(['0', *terms]) if terms else '1'}"


def _variables(curve: Expression, parameters: Sequence[str]) -> list[str]:
    return [name for name in dict.fromkeys(curve.columns) if name not in parameters]


def as_function(
    curve: Expression, parameters: Sequence[str]
) -> Callable[[Sequence[Any], Array], Any]:
    variables = _variables(curve, parameters)

    def function(params: Sequence[Any], design: Array) -> Any:
        values = dict(zip([*parameters, *variables], [*params, *design.T], strict=False))
        scope = {placeholder(position): values[name] for position, name in enumerate(curve.columns)}
        try:
            return eval(curve.code, {**BUILT_IN, **curve.outside, **scope})
        except Exception as error:
            raise ValueError(f"The curve {curve.name!r} cannot be computed: {error}.") from error

    return function
