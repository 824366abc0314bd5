"""Format 1 of `call.json`, which held reprs and digests of the classes of release 0.1."""

import re
from abc import ABCMeta
from collections.abc import Mapping
from typing import Any

from dhboot.engine.fingerprint import fingerprint

#: The fields that they had then, by their present names. The rest had none.
_FIELDS = {
    "DebiasedLasso": "alpha nodewise_alpha robust retune standardize fit_intercept null "
    "nodewise_store",
    "Huber": "k scale fit_intercept",
    "Lasso": "alpha threshold standardize fit_intercept",
    "Marginal": "covariates",
    "Quantile": "q",
    "QuantileRegression": "q fit_intercept",
    "Variance": "ddof",
    "blocks": "length kind",
    "multiplier": "multiplier",
    "parametric": "sampler",
    "wild": "multiplier leverage",
    **dict.fromkeys(["OLS", "Logistic", "Poisson"], "fit_intercept"),
    **dict.fromkeys(["perturbation", "weights"], "distribution"),
}


def _class_name(name: str) -> str:
    suffix = "Weights" * (name in ("poisson", "uniform"))
    return "".join(word[0].upper() + word[1:] for word in name.split("-")) + suffix


def _plain(text: str) -> str:
    return re.sub(r"np\.\w+\(([^()]*)\)", r"\1", text)


def choices(earlier: Mapping[str, str]) -> dict[str, Any]:
    """The seed, and the scheme's name, which is all that "auto" chose of it."""
    words = re.findall("[A-Z][a-z]+", earlier.get("scheme", "").partition("(")[0])
    scheme = {"name": "-".join(words).lower().removesuffix("-weights")}
    studentize = earlier.get("studentize") == "True"
    return {"seed": int(earlier["seed"]), "scheme": scheme, "studentize": studentize}


def migrated(
    earlier: Mapping[str, str], settings: Mapping[str, Any], call: Mapping[str, Any]
) -> dict[str, Any]:
    """Digests cannot be undone, so a setting becomes the call's where they were spelled alike."""
    # Covariates counted only as a part of their estimator.
    found = {"covariates": call["covariates"]} if "covariates" in call else {}
    for name, text in earlier.items():
        known = _spellings(settings[name], call.get(name)) if name in settings else []
        if text not in ("None", "not given"):
            found[name] = call[name] if text in known or _plain(text) in known else text
    return found


def _spellings(value: Any, field: Any) -> list[Any]:
    if not isinstance(field, dict):
        digest = f"{type(value).__name__} with digest {fingerprint(value)[:12]}"
        return [field, digest, *[str(value)] * isinstance(value, bool | int | float | str)]
    names, title = _FIELDS.get(field["name"], "").split(), _class_name(field["name"])
    if field.keys() - {"name", *names}:
        return []
    then = ABCMeta(title, (), {"__module__": __name__})()
    vars(then).update({name: getattr(value, name) for name in names})
    shown = ", ".join(f"{k}={v!r}" for k, v in vars(then).items() if k != "nodewise_store")
    text = _plain(f"{title}({shown})").replace("(length=", "(")
    return [text, f"{title} with digest {fingerprint(then)[:12]}"]
