"""Families and links by name."""

from collections.abc import Hashable
from typing import Any, NoReturn, TypeVar

from statsmodels.genmod import families as statsmodels_families

from robustmix.exceptions import DataWarning
from robustmix.families.base import ContinuousFamily, CountFamily, Family
from robustmix.families.binomial import Binomial
from robustmix.families.compois import ConwayMaxwellPoisson
from robustmix.families.gamma import Gamma
from robustmix.families.gaussian import Gaussian
from robustmix.families.genpois import GeneralizedPoisson
from robustmix.families.links import LINKS
from robustmix.families.negbin import Geometric, NegativeBinomial
from robustmix.families.poisson import Poisson
from robustmix.families.validation import check_numbers
from robustmix.messages import choose, listing, warn

Given = TypeVar("Given", bound=Family | type[Family])


class _Registry(dict[str, Family]):
    def __missing__(self, name: str) -> NoReturn:  # a Dask worker rebuilds a model by name
        advice = "On Dask's workers, call client.run(register_family, family)."
        raise ValueError(f"Family {name!r} is not registered in this process. {advice}")


_COUNTS = (Poisson, NegativeBinomial, Geometric, Binomial, GeneralizedPoisson, ConwayMaxwellPoisson)
FAMILIES: dict[str, Family] = _Registry({kind.name: kind() for kind in (*_COUNTS, Gaussian, Gamma)})
_RESERVED = (*FAMILIES, "nbinom2")
_STATSMODELS_NAMES = {"negativebinomial": "negbin", "inversepower": "inverse"}


def register_family(family: Given) -> Given:
    """Check a new response distribution, and make its name a value of ``family=``.

    At a few means and dispersions, the density must sum to one, and its derivatives, moments and
    distribution function must agree with it. Registering a name again replaces the earlier family.
    A saved result holds only the name, so register the family before loading one.

    Parameters
    ----------
    family : CountFamily or ContinuousFamily
        An instance, or a subclass that takes no arguments.

    Returns
    -------
    family
        What was given, so that this can decorate a class.

    Raises
    ------
    TypeError
        If it is no such family, lacks a required method, or is not hashable.
    ValueError
        If its name is missing or built in, its scale is unknown, or its numbers disagree.

    Examples
    --------
    >>> import numpy as np
    >>> import robustmix.formula.api as rmf
    >>> from robustmix.families import THETA, ContinuousFamily, Jet, Moments, register_family
    >>> from scipy.special import log_ndtr
    >>> @register_family
    ... class Exponential(ContinuousFamily):
    ...     name, scale = "exponential", "log"
    ...
    ...     def log_density(self, y, at):
    ...         ratio = y * np.exp(-at.theta)
    ...         return Jet(-at.theta - ratio, {THETA: ratio - 1}, {(THETA, THETA): -ratio})
    ...
    ...     def moments(self, at):
    ...         mean = at.duals()[THETA].exp()
    ...         return Moments(mean, mean * mean, 1 / mean)
    ...
    ...     def cdf(self, y, at):
    ...         return -np.expm1(-np.maximum(y, 0) * np.exp(-at.theta))
    ...
    ...     def from_normal(self, z, at):
    ...         return -np.exp(at.theta) * log_ndtr(-z)
    >>> result = rmf.glm("y ~ 1", {"y": [0.5, 1.0, 2.5, 8.0]}, family="exponential").fit()
    >>> print(np.exp(result.params["Intercept"]).round(6))
    3.0

    A family stays registered until Python exits, or until it is removed:

    >>> del FAMILIES["exponential"]
    """
    kind = family if isinstance(family, type) else type(family)
    if not issubclass(kind, CountFamily | ContinuousFamily):
        raise TypeError(f"family must be a CountFamily or a ContinuousFamily, not {family!r}.")
    if kind.__abstractmethods__:
        raise TypeError(f"{kind.__name__} must define {listing(sorted(kind.__abstractmethods__))}.")
    if not issubclass(kind, Hashable):  # tables and compiled samplers are cached by family
        raise TypeError(f"{kind.__name__} must be hashable. A dataclass needs frozen=True.")
    new = family if isinstance(family, Family) else kind()
    name = getattr(new, "name", None)
    if not isinstance(name, str) or not name:
        raise ValueError(f"{kind.__name__} needs a name: the string that family= will take.")
    if name.casefold() in _RESERVED:
        raise ValueError(f"{name!r} is a built-in family. Give {kind.__name__} another name.")
    scales = ("log", "logit" if new.discrete else "identity")
    if new.scale not in scales:
        raise ValueError(f"{kind.__name__} has scale={new.scale!r}. Choose from {listing(scales)}.")
    check_numbers(new)
    FAMILIES.pop(next((old for old in FAMILIES if old.casefold() == name.casefold()), name), None)
    FAMILIES[name] = new
    return family


def resolve_family(family: Any, link: Any) -> tuple[Family, str]:
    """Return the family and its link's name, from names or from statsmodels objects."""
    if isinstance(family, type) and issubclass(family, statsmodels_families.Family):
        family = _name(family)
    elif isinstance(family, statsmodels_families.Family):
        if hasattr(family, "alpha"):
            message = f"alpha is estimated; the family's alpha={family.alpha} is not used."
            warn(f"{message} Pass family='negbin', or 'geometric' to hold alpha at 1.", DataWarning)
        family, link = _name(type(family)), family.link if link is None else link
    family = "negbin" if isinstance(family, str) and family.casefold() == "nbinom2" else family
    chosen = FAMILIES[choose("family", family, FAMILIES)]
    return chosen, resolve_link("link", link, chosen.scale)


def resolve_link(option: str, link: Any, scale: str) -> str:
    if isinstance(link, statsmodels_families.links.Link):
        link = _name(type(link))
    return scale if link is None else choose(option, link, LINKS[scale])


def _name(statsmodels_class: type) -> str:
    name = statsmodels_class.__name__.lower().replace("_", "")
    return _STATSMODELS_NAMES.get(name, name)
