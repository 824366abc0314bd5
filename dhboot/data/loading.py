"""Tables for one call: in memory if they are small, else staged in a store under dhboot.scratch."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from dhboot.data import limits
from dhboot.data.chunks import read_whole
from dhboot.data.contents import Contents
from dhboot.data.encoding.conversion import Conversion
from dhboot.data.encoding.diagnosis import scanned
from dhboot.data.encoding.indicators import Indicators
from dhboot.data.encoding.scanning import Scan
from dhboot.data.encoding.spill import Spill
from dhboot.data.matrix import ColumnSource, Matrix, Source
from dhboot.data.options import Options
from dhboot.data.readers.parts import Tables
from dhboot.data.scratch import Scratch
from dhboot.data.store.arrays import StoredSource
from dhboot.data.store.staging import Staging
from dhboot.data.store.writing import begin_tables, readers_of, write_contents
from dhboot.data.workers import Workers

#: What each row of a column of labels takes while it is numbered.
LABEL_BYTES = 48


class _TooLarge(Exception):
    """The table has proved larger than its first rows suggested."""


def load_or_stage(
    tables: Tables, named: Mapping[str, str], options: Options, workers: Workers
) -> Contents:
    loader = _Loader(tables, options, workers)
    try:
        with suppress(_TooLarge):
            return scanned(tables, named, options, loader.load)
        return scanned(tables, named, options, loader.stage)
    except BaseException:
        if "scratch" in vars(loader):
            loader.scratch.remove()
        raise


def staged(staging: Staging, name: str, scratch: Scratch | None, like: Matrix) -> Matrix:
    """An array that was just written. Without a digest, a run knows it as it would in memory."""
    source = StoredSource(staging.folder / name)
    source.finite, source.n_codes, source.scratch = like.source.finite, like.source.n_codes, scratch
    return Matrix.of(source)


def _in_place(scan: Scan) -> dict[str, Source]:
    """Of a frame, the numbers and the whole-numbered labels that need no copy."""
    chosen, reader = scan.chosen, scan.first
    if scan.options.missing_values:  # which change the values
        return {}
    held = {"X": reader.in_place(chosen.numeric[: chosen.width])}
    held |= {role: reader.in_place([chosen.roles[role]]) for role in chosen.numeric_roles}
    for role in chosen.label_roles:
        if (column := reader.held(chosen.roles[role])) is not None and column.dtype.kind in "iu":
            held[role] = ColumnSource([column], np.int64)
    return {name: source for name, source in held.items() if source}


class _Loader:
    def __init__(self, tables: Tables, options: Options, workers: Workers) -> None:
        self.tables, self.options, self.workers = tables, options, workers

    @cached_property
    def scratch(self) -> Scratch:
        return Scratch(self.options.storage)

    @cached_property
    def _stages_early(self) -> bool:
        """Workers had better read for themselves what would otherwise be sent to them."""
        return self.workers.reaching().remote and self.scratch.is_shared(self.workers)

    def _fits(self, size: int) -> bool:
        small = size <= min(limits.SENT_BYTES, limits.LOADED_BYTES)
        return small or (size <= limits.LOADED_BYTES and not self._stages_early)

    def load(self, scan: Scan) -> Contents:
        chosen, again = scan.chosen, self.tables.places is not None
        row = 8 * len(chosen.read)

        def check(size: int) -> None:
            if again and not scan.first.piped and not self._fits(size):
                raise _TooLarge

        if again and not self._fits(row * self.tables.length(scan.first)):
            return self.stage(scan)
        held = _in_place(scan) if self.tables.single else {}
        scan.chosen = chosen.without(held)
        conversion = Conversion(scan.chosen, scan.options, Spill(), held=held)
        threads = self.workers.threads
        contents = conversion.in_order(scan, self.tables, threads, lambda rows: check(row * rows))
        check(8 * scan.found.rows * contents.X.shape[1])
        kept = contents.kept and Matrix.of(contents.kept.read())
        large = row * scan.found.rows > limits.COPIED_BYTES

        def settled(name: str, matrix: Matrix) -> Matrix:
            if name in held:
                return matrix if large else read_whole(matrix)
            if isinstance(matrix.source, Indicators):
                return read_whole(matrix)
            whole = Matrix.of(matrix.read())  # a view of what was spilled
            whole.source.n_codes = matrix.source.n_codes
            return whole

        vectors = {role: settled(role, vector) for role, vector in contents.vectors.items()}
        return replace(contents, X=settled("X", contents.X), vectors=vectors, kept=kept)

    def stage(self, scan: Scan) -> Contents:
        chosen, scratch = scan.chosen, self.scratch
        if not scratch.is_shared(self.workers):
            raise scratch.unshared()
        staging = Staging(scratch.folder, in_place=True)
        staging.begin()
        workers = readers_of(self.tables, scan, staging, self.workers)
        # Numbers are written twice, unless their places are known from the start.
        twice = scan.found.factors or (workers.remote and not scan.first.typed)
        row = (16 if twice else 8) * (len(chosen.numeric) + len(scan.found.levels))
        row += LABEL_BYTES * len(chosen.label_roles)
        scratch.check_room(row * self.tables.length(scan.first))
        spill = staging.spill
        contents = begin_tables(staging, self.tables, scan, spill, workers)
        if scan.found.factors:
            scratch.check_room(8 * contents.X.shape[0] * contents.X.shape[1])
        # Gaps that are to be filled are no fault here.
        finite, contents.X.source.finite = contents.X.source.finite, True
        write_contents(staging, contents, workers)
        contents.X.source.finite = finite
        for name in set(spill.names()) - {"kept"}:
            spill.remove(name)
        vectors = {role: staged(staging, role, scratch, v) for role, v in contents.vectors.items()}
        note = (
            f"The table was staged under {scratch.root}, and is removed with the result. "
            "To read it once for many calls, use dh.ingest (dhboot ingest)."
        )
        X = staged(staging, "X", scratch, contents.X)
        return replace(contents, X=X, vectors=vectors, notes=[*contents.notes, note])
