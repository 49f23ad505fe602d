"""A GLM's family and link as plain data, from names or from statsmodels' objects."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

from mmstats._losses import glm_links as links
from mmstats._losses.glm import BinomialLoss, GLMLoss, Variance
from mmstats._messages import choose

# Each family's class in statsmodels, its default link, and the power of its variance.
_FAMILIES = {
    "gaussian": ("Gaussian", "identity", 0.0),
    "binomial": ("Binomial", "logit", 1.0),
    "poisson": ("Poisson", "log", 1.0),
    "gamma": ("Gamma", "inverse_power", 2.0),
    "inverse_gaussian": ("InverseGaussian", "inverse_squared", 3.0),
    "negative_binomial": ("NegativeBinomial", "log", 1.0),
    "tweedie": ("Tweedie", "log", 1.0),
}
_POWERS = {"identity": 1.0, "sqrt": 0.5, "inverse_power": -1.0, "inverse_squared": -2.0}
_PLAIN_LINKS: dict[str, Callable[[], links.GLMLink]] = {
    "log": links.LogLink,
    "logit": links.LogitLink,
    "probit": links.ProbitLink,
    "cloglog": links.CLogLogLink,
    "loglog": links.LogLogLink,
    "cauchy": links.CauchyLink,
    "logc": links.LogComplementLink,
}
_R_NAMES = {"inverse": "inverse_power", "1/mu^2": "inverse_squared", "cauchit": "cauchy"}


def _spelt(argument: str, value: Any, names: list[str]) -> str:
    """The name, in any case and with or without its underscore."""
    bare = str(_R_NAMES.get(str(value), value)).lower().translate(str.maketrans("", "", "_. "))
    found = [name for name in names if name.replace("_", "") == bare]
    return found[0] if found else choose(argument, value, names)


def _class_name(value: Any, argument: str) -> str:
    if isinstance(value, type):
        raise TypeError(f"{argument} needs an instance: write {value.__name__}(), with brackets.")
    if not type(value).__module__.startswith("statsmodels.genmod.families"):
        raise TypeError(
            f"{argument} must be a name or one of statsmodels' own, not {type(value).__name__}."
        )
    return type(value).__name__


def _read_link(link: Any) -> dict[str, Any]:
    if isinstance(link, str):
        return {"link": _spelt("link", link, [*_POWERS, *_PLAIN_LINKS])}
    name = _class_name(link, "link")
    if hasattr(link, "power"):
        known = {power: name for name, power in _POWERS.items()} | {0.0: "log"}
        if link.power in known:
            return {"link": known[link.power]}
        return {"link": "power", "link_power": float(link.power)}
    if hasattr(link, "alpha"):
        return {"link": "negative_binomial", "link_alpha": float(link.alpha)}
    if name != "CDFLink":
        return _read_link(name)
    law, frozen = link.dbn, hasattr(link.dbn, "dist")
    own = (law.dist.name, tuple(law.args), dict(law.kwds)) if frozen else (law.name, (), {})
    return {"link": "cdf", "link_law": own}


def read_family(family: Any, link: Any) -> dict[str, Any]:
    """What `loss_of` needs, in values that can be saved."""
    if family is None or isinstance(family, str):
        if str(family).lower().startswith("quasi"):
            raise ValueError(
                f'For {family}, pass family="{str(family)[5:].strip("_") or "poisson"}" and then '
                'fit(scale="X2").'
            )
        name = _spelt("family", family or "gaussian", list(_FAMILIES))
        own, family = _read_link(_FAMILIES[name][1] if link is None else link), None
    else:
        name = _spelt("family", _class_name(family, "family"), list(_FAMILIES))
        if link is not None:
            raise ValueError("A family object has its own link: leave out link=.")
        own = _read_link(family.link)
    if name == "negative_binomial":
        own["alpha"] = _at_least("alpha", getattr(family, "alpha", 1.0), 1e-300, "positive")
    if name == "tweedie":
        own["var_power"] = _at_least("var_power", getattr(family, "var_power", 1.0), 1, "1 or more")
        own["eql"] = bool(getattr(family, "eql", False))
    return {"family": name, **own}


def _at_least(name: str, value: Any, least: float, words: str) -> float:
    if not (isinstance(value, Real) and least <= float(value) < math.inf):
        raise ValueError(f"The family's {name} must be {words}, not {value!r}.")
    return float(value)


def _law(name: str, arguments: tuple[float, ...], keywords: Mapping[str, float]) -> Any:
    from scipy import stats

    if not isinstance(law := getattr(stats, name, None), stats.rv_continuous):
        raise ValueError(f"CDFLink takes one of SciPy's continuous distributions, not {name!r}.")
    return law(*arguments, **keywords)


def _link_of(spec: Mapping[str, Any]) -> links.GLMLink:
    if (name := spec["link"]) in _PLAIN_LINKS:
        return _PLAIN_LINKS[name]()
    if name == "cdf":
        return links.DistributionLink(_law(*spec["link_law"]))
    if name == "negative_binomial":
        return links.NegativeBinomialLink(spec["link_alpha"])
    return links.PowerLink(spec.get("link_power") or _POWERS[name])


def loss_of(spec: Mapping[str, Any]) -> GLMLoss:
    name, link = spec["family"], _link_of(spec)
    if name == "binomial":
        return BinomialLoss(link)
    variance = Variance(spec.get("var_power", _FAMILIES[name][2]), spec.get("alpha", 0.0))
    return GLMLoss(variance, link, 1.0 if name in ("poisson", "negative_binomial") else None)


def statsmodels_family(spec: Mapping[str, Any]) -> Any:
    from statsmodels.genmod import families

    if (name := spec["link"]) == "cdf":
        link = families.links.CDFLink(_law(*spec["link_law"]))
    else:
        classes = {
            key.lower(): kind for key, kind in vars(families.links).items() if key[0].isupper()
        }
        constants = [spec[key] for key in ("link_power", "link_alpha") if key in spec]
        link = classes[name.replace("_", "")](*constants)
    own = {key: spec[key] for key in ("alpha", "var_power", "eql") if key in spec}
    return getattr(families, _FAMILIES[spec["family"]][0])(link, check_link=False, **own)
