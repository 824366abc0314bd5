"""The choices that results take, by name."""

from dataclasses import dataclass
from typing import Any, Literal, get_args

Method = Literal[
    "auto",
    "percentile",
    "basic",
    "normal",
    "t",
    "bc",
    "bca",
    "expanded-bca",
    "studentized",
    "guarded",
    "order-statistic",
    "fieller",
    "inverted",
]
Adjustment = Literal["westfall-young", "step-down", "holm", "bonferroni", "fdr"]
Alternative = Literal["two-sided", "greater", "less"]

METHODS: tuple[str, ...] = get_args(Method)
ADJUSTMENTS: tuple[str, ...] = get_args(Adjustment)
#: The adjustments that need only the p-values.
PLAIN = ("holm", "bonferroni", "fdr")
SIGNS = {"two-sided": 0.0, "greater": 1.0, "less": -1.0}


@dataclass(frozen=True)
class View:
    """What a table, a plot or a page is asked to show."""

    level: float = 0.95
    method: Any = "auto"
    adjust: Any = "auto"
    #: The most parameters shown. The strongest are kept.
    top: int = 30
    #: What the p-values test, and whether they go below 1/(B + 1), as in `pvalues`.
    null: Any = 0.0
    tail: bool | None = None
    #: How many false selections are allowed for.
    expected_false: float = 1.0
    #: True if the parameters shown keep their own order.
    in_order: bool = False

    @property
    def percent(self) -> str:
        return f"{100 * self.level:.10g}%"
