"""Asks a sheet of replicates for reductions, and remembers the answers."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats
from dhboot.contracts.passes import stack
from dhboot.results import slabs
from dhboot.results.sheets import Reduction, Sheet

MAX_REMEMBERED = 24


class Reducer:
    def __init__(self, sheet: Sheet, method: str) -> None:
        self.sheet, sheet.frame = sheet, replace(sheet.frame, student=method == "t")
        wanted: dict[Hashable, Reduction] = {"moments": Reduction(slabs.moments, (), stack)}
        if sheet.costly:  # the first visit also answers the usual questions
            zero = np.zeros(sheet.shape[1])
            wanted |= dict([self._extremes("null"), self._extremes("pivots")])
            wanted |= dict([self._exceedances(zero, 0.0), self._reaches(zero, 0.0)])
        wanted["trouble"] = Reduction(slabs.trouble, (), slabs.merge_trouble)
        self._answers = dict(zip(wanted, sheet.reduce(list(wanted.values())), strict=True))
        self.moments: slabs.Moments = self._answers.pop("moments")
        self.trouble: slabs.Trouble = self._answers.pop("trouble")

    def get(self, key: Hashable, reduction: Reduction) -> Any:
        if key not in self._answers:
            if len(self._answers) >= MAX_REMEMBERED:
                self._answers.popitem()
            (self._answers[key],) = self.sheet.reduce([reduction])
        return self._answers[key]

    def maxima(self, of: str, sign: float) -> Floats:
        """Each replicate's greatest sign·statistic or, with sign 0, its greatest in size."""
        if of == "standardized" and not self.sheet.studentized:
            of = "pivots"
        extremes = self.get(*self._extremes(of))
        return extremes.max(axis=0) if sign == 0 else extremes[int(sign < 0)]

    def exceedances(self, null: Floats, sign: float) -> Floats:
        return self.get(*self._exceedances(null, sign))

    def reaches(self, null: Floats, sign: float) -> Floats:
        return self.get(*self._reaches(null, sign))

    def _extremes(self, of: str) -> tuple[Hashable, Reduction]:
        return ("extremes", of), Reduction(slabs.extremes, (of,), np.maximum)

    def _exceedances(self, null: Floats, sign: float) -> tuple[Hashable, Reduction]:
        arguments = (slabs.Hypothesis(null, sign),)
        return ("counts", null.tobytes(), sign), Reduction(slabs.exceedances, arguments, stack)

    def _reaches(self, null: Floats, sign: float) -> tuple[Hashable, Reduction]:
        arguments = (slabs.Hypothesis(null, sign),)
        reduction = Reduction(slabs.reaches, arguments, slabs.merge_reaches)
        return ("reaches", null.tobytes(), sign), reduction
