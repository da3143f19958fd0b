"""Families and links by name."""

from typing import Any

from statsmodels.genmod import families as statsmodels_families

from robustmix.exceptions import DataWarning
from robustmix.families.base import Family
from robustmix.families.binomial import Binomial
from robustmix.families.compois import ConwayMaxwellPoisson
from robustmix.families.gamma import Gamma
from robustmix.families.gaussian import Gaussian
from robustmix.families.genpois import GeneralizedPoisson
from robustmix.families.links import LINKS
from robustmix.families.negbin import Geometric, NegativeBinomial
from robustmix.families.poisson import Poisson
from robustmix.messages import choose, warn

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        Poisson(),
        NegativeBinomial(),
        Geometric(),
        Binomial(),
        GeneralizedPoisson(),
        ConwayMaxwellPoisson(),
        Gaussian(),
        Gamma(),
    )
}
_STATSMODELS_NAMES = {"negativebinomial": "negbin", "inversepower": "inverse"}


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
