"""How a table is to be read: the caller's options, checked."""

import codecs
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Literal, TypedDict

from dhboot.contracts.arguments import flag, one_of, whole_number
from dhboot.data.names import tidy
from dhboot.errors import InputError, unknown

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_TEXT_OPTIONS = ("delimiter", "decimal", "encoding", "skip_rows", "header")


class ReadingOptions(TypedDict, total=False):
    """How a table is read. `dhboot.ingest` describes each option."""

    columns: Sequence[str] | None
    exclude: Sequence[str] | None
    categorical: Sequence[str] | None
    missing: Literal["error", "drop", "mean"]
    missing_values: Sequence[str | float] | None
    total_row: Literal["error", "drop", "keep"]
    delimiter: str | None
    decimal: Literal[".", ","] | None
    encoding: str | None
    skip_rows: int | None
    header: bool | None
    sheet: str | int | None
    value_labels: bool | None
    samples: object


@dataclass(frozen=True)
class Options:
    columns: tuple[str, ...] | None = None
    missing: str = "error"
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    header: bool | None = None
    sheet: str | int | None = None
    categorical: tuple[str, ...] | None = None
    exclude: tuple[str, ...] | None = None
    missing_values: tuple[str, ...] | None = None
    total_row: str = "error"
    value_labels: bool | None = None
    #: Tables, or their files, whose columns a call on genotypes or AnnData may name.
    samples: tuple[Any, ...] | None = None
    #: Like `categorical`, but an estimator's wish, which arrays and stores need not meet.
    factors: tuple[str, ...] = ()
    #: fsspec's options, which may hold secrets.
    storage: Mapping[str, Any] | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(cls, given: Mapping[str, Any], storage: Mapping[str, Any] | None = None) -> "Options":
        known = list(ReadingOptions.__annotations__)
        for name in given.keys() - known:
            raise unknown("option", name, known)
        options = cls(**{name: value for name, value in given.items() if value is not None})
        one_of("missing", options.missing, ("error", "drop", "mean"))
        one_of("total_row", options.total_row, ("error", "drop", "keep"))
        for name in ("header", "value_labels"):
            if getattr(options, name) is not None:
                flag(name, getattr(options, name))
        if options.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {options.decimal!r}.")
        skip, tables = options.skip_rows, given.get("samples")
        several = isinstance(tables, list | tuple)
        return replace(
            options,
            storage=storage,
            columns=_names("columns", options.columns),
            categorical=_names("categorical", options.categorical) or None,
            exclude=_names("exclude", options.exclude) or None,
            missing_values=_marks(options.missing_values),
            samples=None if tables is None else tuple(tables if several else [tables]),
            delimiter=_delimiter(options.delimiter),
            encoding=_encoding(options.encoding),
            skip_rows=skip if skip is None else whole_number("skip_rows", skip, 0),
        )

    def refuse(self, what: str, *names: str) -> None:
        """An option that cannot apply is an error, never ignored."""
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(
                    f"{name} (--{name.replace('_', '-')}) does not apply to {what}. Leave it out."
                )

    def refuse_file_options(self, what: str, *, but: str = "") -> None:
        self.refuse(what, *(n for n in (*_TEXT_OPTIONS, "sheet", "value_labels") if n != but))


def _names(option: str, value: Any) -> tuple[str, ...] | None:
    if value is None:
        return None
    if not isinstance(value, Iterable):
        raise InputError(f"{option} must be a list of names or cells, not {value!r}.")
    return (value,) if isinstance(value, str) else tuple(map(str, value))


def _marks(value: Any) -> tuple[str, ...] | None:
    if isinstance(value, Mapping):
        raise InputError('missing_values is one list for all columns, such as ["NA", -999].')
    marks = _names("missing_values", [value] if isinstance(value, Real) else value)
    return marks and tuple(map(tidy, marks))


def _delimiter(value: Any) -> str | None:
    if value is None:
        return None
    mark = _DELIMITERS.get(str(value), str(value))
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n.+-':
        raise InputError(f"delimiter must be one mark such as ',', ';' or 'tab', not {value!r}.")
    return mark


def _encoding(value: Any) -> str | None:
    try:
        if value is not None:
            "".encode(value)  # refuses codecs that are not for text
        return value and codecs.lookup(value).name
    except (LookupError, TypeError):
        raise InputError(
            f"There is no encoding {value!r}. Usual ones are 'utf-8', 'utf-16' and 'cp1252'."
        ) from None
