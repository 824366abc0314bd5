"""Columns of labels as codes and units. Those of a large store stay off this machine."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import count
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Ints, slices
from dhboot.data import limits
from dhboot.data.encoding import labels
from dhboot.data.encoding.keys import keys_of_numbers
from dhboot.data.encoding.numbering import Segment, number_segments, segment_rows, write_segment
from dhboot.data.encoding.spill import Spill
from dhboot.data.loading import LABEL_BYTES, staged
from dhboot.data.locations import Location
from dhboot.data.matrix import ColumnSource, Matrix
from dhboot.data.scratch import Scratch
from dhboot.data.store.staging import Staging
from dhboot.data.store.writing import ArrayWriter, copy_array
from dhboot.data.workers import Workers
from dhboot.errors import InputError

#: The rows that one job checks.
CHECKED_ROWS = 2**21


class Coder:
    def __init__(
        self,
        workers: Workers,
        storage_options: Mapping[str, Any] | None = None,
        folder: Location | None = None,
    ) -> None:
        """New codes go to `folder`, or else under dhboot.scratch."""
        self.workers, self.storage_options, self.folder = workers, storage_options, folder
        self._numbers = count()

    @cached_property
    def _scratch(self) -> Scratch | None:
        return None if self.folder else Scratch(self.storage_options)

    def codes(self, columns: Sequence[Matrix], what: str) -> tuple[Matrix, int]:
        """0, 1, ... for the combinations of values, in order of first appearance, and how many."""
        (first, *others), source = columns, columns[0].source
        if not others and source.n_codes and first.shape == source.shape:
            return first, source.n_codes
        # A store's own codes are checked too, since `zarr` may have edited them.
        whole = not others and source.dtype == np.int64 and self._is_large(first)
        if whole and (found := self._count(first)):
            # A run knows labels by their content, wherever they are held.
            (source := copy.copy(source)).digest = None
            return replace(first, source=source), found
        if self._by_workers(*columns):
            matrix, bounds = self._number(columns, None, what)
            return matrix, int(bounds[-1])
        codes = labels.codes(first.read()[:, 0], what)
        for other in (labels.codes(column.read()[:, 0], what) for column in others):
            codes = labels.codes(codes * (other.max() + 1) + other, what)
        found = int(codes.max()) + 1
        if len(codes) > limits.LOADED_LABELS:  # kept in few bytes, and widened a tile at a time
            narrow = codes.astype(np.min_scalar_type(found))
            return Matrix.of(ColumnSource([narrow], np.int64)), found
        return Matrix.of(codes), found

    def units(
        self, groups: Matrix | None, strata: Matrix | None
    ) -> tuple[Matrix, int, Ints | None]:
        """Each row's unit, the number of units, and the strata's bounds."""
        if strata is None:
            assert groups is not None
            (units, found), bounds = self.codes([groups], "groups"), None
        else:
            units, bounds = self._stratified(groups, strata)
            found = int(bounds[-1])
        if groups is not None and found < 2:
            raise InputError(
                "groups has one cluster only, and one cluster cannot be resampled. Leave out "
                "groups to resample rows, or give labels that split the rows into independent "
                "clusters."
            )
        return units, found, bounds

    def _stratified(self, groups: Matrix | None, strata: Matrix) -> tuple[Matrix, Ints]:
        if self._by_workers(strata, *(columns := [groups] if groups else [])):
            return self._number(columns, self.codes([strata], "strata")[0], "groups")
        clusters = labels.codes(groups.read()[:, 0], "groups") if groups else None
        units, bounds = labels.number_units(clusters, labels.codes(strata.read()[:, 0], "strata"))
        return Matrix.of(units), bounds

    def _is_large(self, *columns: Matrix) -> bool:
        return all(c.shape[0] > limits.LOADED_LABELS and c.source.addressable for c in columns)

    def _by_workers(self, *columns: Matrix) -> bool:
        if not self._is_large(*columns):
            return False
        return self._scratch is None or self._scratch.is_shared(self.workers)

    def _count(self, column: Matrix) -> int:
        """How many codes it has, or 0 if its values are not codes."""
        spans, found = slices(column.shape[0], CHECKED_ROWS), 0
        workers = self.workers.reading(column)
        extents = workers.map("Checking labels", partial(_extent, column), spans)
        for needed, highest in list(extents):
            if needed > found:
                return 0
            found = max(found, highest + 1)
        return found

    def _number(
        self, columns: Sequence[Matrix], strata: Matrix | None, what: str
    ) -> tuple[Matrix, Ints]:
        matrices = [*columns, *([strata] if strata else [])]
        n, folder = matrices[0].shape[0], self._scratch.folder if self._scratch else self.folder
        assert folder is not None
        if self._scratch:
            self._scratch.check_room(LABEL_BYTES * n)
        staging = Staging(folder / f"codes-{next(self._numbers)}", in_place=True)
        staging.begin()
        workers = self.workers.reading(*matrices).reaching(staging.marker)
        spill = Spill(staging.spill)
        spans = slices(n, segment_rows(spill))
        segments = [Segment(str(rows.start), rows.stop - rows.start) for rows in spans]
        if columns:
            read = partial(_segment, spill, columns, what)
            segments = list(workers.map("Reading labels", read, spans))
        target = ArrayWriter(staging, "groups", n, [what])
        codes, bounds = number_segments(segments, spill, workers, target, strata)
        copy_array(staging, "groups", Matrix.of(codes), workers)
        staging.spill.remove()
        return staged(staging, "groups", self._scratch, Matrix.of(codes)), bounds


def _extent(column: Matrix, rows: slice) -> tuple[float, int]:
    return labels.extent(column.part(rows).read()[:, 0])


def _segment(spill: Spill, columns: Sequence[Matrix], what: str, rows: slice) -> Segment:
    values = [column.part(rows).read()[:, 0] for column in columns]
    for lacking in (np.isnan(column) for column in values if column.dtype.kind == "f"):
        if lacking.any():
            raise labels.missing_label(what, rows.start + int(lacking.argmax()))
    return write_segment(spill, str(rows.start), keys_of_numbers(values))
