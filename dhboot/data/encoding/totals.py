"""A last row that is the sum of the others, as spreadsheets and reports often have."""

import copy

import numpy as np

from dhboot.contracts.arrays import Floats

#: Among fewer rows than this, small whole numbers often add up by chance.
MIN_ROWS = 6


class Totals:
    """The sums of a table's columns, gathered a batch at a time."""

    def __init__(self, first: Floats) -> None:
        self.rows, self.sums, self.last = 0, np.zeros(first.shape[1]), first[-1]
        #: How large an ordinary value gets.
        self.peak = np.fmax.reduce(np.abs(first[: min(max(len(first) - 1, 1), 1000)]), initial=0)

    def add(self, rows: int, sums: Floats, last: Floats) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            self.rows, self.sums, self.last = self.rows + rows, self.sums + sums, last

    def after(self, before: "Totals | None") -> "Totals":
        """With those of the table's earlier rows."""
        if before is None:
            return self
        both = copy.copy(before)
        both.add(self.rows, self.sums, self.last)
        return both

    def end_in_total(self) -> bool:
        """Whether the last row equals the others' sum, in a way that chance hardly gives."""
        with np.errstate(all="ignore"):
            others, size = self.sums - self.last, np.abs(self.last)
            telling = np.isfinite(others) & ((size > 0) | (others != 0))
            large = size > 3 * self.peak
            # The cells may have been rounded after they were added up.
            equal = telling & (np.abs(others - self.last) <= np.where(large, 2e-3, 1e-6) * size)
            precise = np.abs(self.last - self.last.round(3)) > 1e-5 * size
            matches, columns = equal.sum(), telling.sum()
            if self.rows >= MIN_ROWS and (equal & (large | precise)).any():
                return bool(3 * matches >= columns)
            enough = 2 if self.rows >= MIN_ROWS and (size > 2 * self.peak).any() else 4
        return bool(self.rows > 3 and matches == columns >= enough)
