"""From options to the library's arguments."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import dhboot as dh
from dhboot.cli import options as o
from dhboot.cli import output
from dhboot.cli.options import ESTIMATORS, Names, names
from dhboot.contracts.arguments import one_of
from dhboot.errors import InputError

_LISTS = ("columns", "exclude", "categorical")


def clusters(given: Names, X: Any, options: o.Reading, storage: Names) -> list[str] | None:
    """A comma parts two columns, unless it is in the name of one."""
    from dhboot.data.formulas.reading import has_column

    found: list[str] = []
    for text in given or ():
        whole = "," in text and has_column(X, text, storage_options(storage), reading(options))
        found += [text] if whole else names([text]) or []
    if len(found) > 2:
        raise InputError(f"--groups names {len(found)} columns. Give one, or two for two-way.")
    return found or None


def storage_options(pairs: Names) -> dict[str, Any] | None:
    options = {}
    for key, equals, value in (pair.partition("=") for pair in pairs or ()):
        if not equals:  # it may be a secret, so it is not shown
            raise InputError("--storage-option takes KEY=VALUE, such as anon=true.")
        words = {"true": True, "false": False, "none": None, "null": None}
        options[key] = words.get(value.lower(), value)
        if value.startswith(("{", "[")):
            with suppress(ValueError):
                options[key] = json.loads(value)
    return options or None


def reading(options: o.Reading) -> dict[str, Any]:
    lists = {key: names(getattr(options, key)) for key in _LISTS}
    marks = options.missing_values and (names(options.missing_values) or [""])
    given = asdict(options) | lists
    given |= {"missing_values": marks or None, "samples": options.samples or None}
    return {name: value for name, value in given.items() if value is not None}


def placing(options: o.Writing | o.Running) -> dict[str, Any]:
    """Who does the work, and how the stores are reached."""
    storage = storage_options(options.storage_option)
    return {"client": options.scheduler, "progress": options.progress, "storage_options": storage}


def _number_or_word(value: Any) -> Any:
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


def estimator(options: o.Estimating) -> Any:
    name = one_of("estimator", (options.estimator or "ols").lower().replace("_", "-"), ESTIMATORS)
    kind = getattr(dh, ESTIMATORS[name])
    given = asdict(options) | {"estimator": None, "targets": None}
    factors = [
        tuple(name.split("^")) if "^" in name else name for name in names(options.absorb) or ()
    ]
    given["absorb"] = factors or None
    given["q"] = options.q[0] if options.q and len(options.q) == 1 else options.q or None
    given["covariates"] = names(options.covariates)
    given |= {
        k: _number_or_word(given[k]) for k in ("scale", "alpha", "threshold", "nodewise_alpha")
    }
    settings = {key: value for key, value in given.items() if value is not None}
    for key in settings.keys() - {field.name for field in fields(kind)}:
        flag = {"fit_intercept": "intercept", "null": "null-model"}.get(key, key.replace("_", "-"))
        raise InputError(f"--{flag} does not apply to --estimator {name}. Leave it out.")
    return kind(**settings)


def scheme(options: o.Resampling, method: str = "auto") -> dict[str, Any]:
    from dhboot.schemes.names import as_scheme

    chosen: Any = options.scheme
    for key in ("multiplier", "leverage"):
        if (value := getattr(options, key)) is not None:
            takers = ["wild", "restricted-wild", *["multiplier"] * (key == "multiplier")]
            if options.scheme not in takers:
                raise InputError(f"--{key} goes with --scheme {' or --scheme '.join(takers)}.")
            named: Any = as_scheme(chosen)
            chosen = replace(named, **{key: value})
    if options.scheme == "blocks":
        kind: Any = options.block_kind or "circular"  # Blocks checks it
        chosen = dh.Blocks("auto" if options.block_length is None else options.block_length, kind)
    elif options.block_length is not None or options.block_kind is not None:
        raise InputError("--block-length and --block-kind go with --scheme blocks.")
    implied = method == "studentized" and options.studentize is None
    studentize = implied or options.studentize
    return {"scheme": chosen, "n_resamples": options.resamples, "studentize": studentize}


@dataclass
class Shared:
    """What the command of every verb takes."""

    data: o.Data
    roles: o.Roles
    reading: o.Reading
    estimating: o.Estimating
    running: o.Running
    formula: o.FormulaOption = None
    responses: o.Responses = None

    def run(self, verb: Callable[..., Any], chosen: Any = None, **own: Any) -> Any:
        """`chosen` is an estimator in place of that of the options."""
        output.announce_compiling()
        running, X = self.running, self.data if len(self.data) > 1 else self.data[0]
        roles = asdict(self.roles)
        roles["groups"] = clusters(self.roles.groups, X, self.reading, running.storage_option)
        if self.formula is not None and (self.roles.response or "~" not in self.formula):
            raise InputError("Write --formula as 'response ~ terms', and leave out --response.")
        if self.responses and (self.roles.response or self.formula):
            raise InputError("--responses takes the place of --response and --formula.")
        y = roles.pop("response") or self.formula or names(self.responses)
        own |= {"targets": names(self.estimating.targets), "rng": running.seed, "out": running.out}
        own["out_storage_options"] = storage_options(running.out_storage_option)
        own |= roles | reading(self.reading) | placing(running)
        return verb(chosen or estimator(self.estimating), X, y=y, **own)

    def report(self, verb: Callable[..., Any], shown: o.Output, **own: Any) -> None:
        output.check(shown, resampled=verb.__name__ not in ("fit", "jackknife"))
        if shown.method == "studentized" and "studentize" not in own:
            raise InputError("--method studentized is for `dhboot bootstrap`. Leave it out.")
        named = getattr(own.get("scheme"), "name", own.get("scheme"))
        if shown.method == "inverted" and named not in ("auto", "restricted-wild"):
            raise InputError("--method inverted goes with --scheme restricted-wild.")
        output.show(self.run(verb, **own), shown)
