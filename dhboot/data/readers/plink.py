"""PLINK 1's .bed files, with their .bim and .fam, read in place.

A .bed file is three bytes, and then each variant's calls, four to a byte, the lowest bits first.
"""

import io
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Ints, slices
from dhboot.data.chunks import CHUNK_BYTES, overlaps
from dhboot.data.contents import Contents, Samples
from dhboot.data.damage import unreadable
from dhboot.data.genotypes import Genotypes, genotype_contents, strips
from dhboot.data.locations import Location
from dhboot.data.options import Options
from dhboot.data.readers.parts import Files, Tables
from dhboot.errors import InputError, StoreError

MAGIC, HEADER = b"\x6c\x1b", 3
#: The copies of the first allele in each byte's four calls, as one word.
_COUNTS = np.array([2, -1, 1, 0], np.int8)[(np.arange(256)[:, None] >> [0, 2, 4, 6]) & 3]
_WORDS = _COUNTS.view(np.uint32)[:, 0]


class BedSource(Genotypes):
    """Files with the same samples, such as one for each chromosome, side by side."""

    addressable = True

    def __init__(self, files: Sequence[Location], n: int, widths: Sequence[int]) -> None:
        self.files, self.edges, self.location = files, [0, *accumulate(widths)], files[0]
        self.shape, self.stride = (n, self.edges[-1]), -(-n // 4)
        self.chunk_shape = (n, min(2 ** max((CHUNK_BYTES // n).bit_length(), 5), 4096))

    def _packed(self, variants: range) -> Iterator[tuple[slice, Array]]:
        """Runs of the variants, counted from the first, and their bytes."""
        step = max(2 * CHUNK_BYTES // self.stride, 1)
        for k, place, own in overlaps(variants, self.edges):
            file, shift = self.files[k], place.start - own.start
            for run in slices(own.stop, step, own.start):
                start, size = HEADER + run.start * self.stride, (run.stop - run.start) * self.stride
                if len(data := file.read("", slice(start, start + size)) or b"") != size:
                    raise StoreError(f"{file} was cut short or removed after it was opened.")
                packed = np.frombuffer(data, np.uint8).reshape(-1, self.stride)
                yield slice(run.start + shift, run.stop + shift), packed

    def calls(self, samples: range, variants: range) -> Array:
        block = np.empty((len(variants), len(samples)), np.int8)
        span, skip = slice(samples.start // 4, -(-samples.stop // 4)), samples.start % 4
        for run, packed in self._packed(variants):
            for strip in strips(len(packed), len(samples)):
                decoded = _WORDS.take(packed[strip, span], mode="wrap").view(np.int8)
                block[run][strip] = decoded[:, skip : skip + len(samples)]
        return block

    def tally(self, variants: range) -> tuple[Ints, Ints]:
        """By counting bits, 32 calls at a time: 01 is missing, 10 one copy and 11 none."""
        bits = np.zeros(-(-self.stride // 8) * 64, bool)
        bits[2 * (np.arange(self.shape[0]) if self.samples is None else self.samples)] = True
        kept = np.packbits(bits, bitorder="little").view(np.uint64)
        counts = np.empty((3, len(variants)), np.int64)
        for run, packed in self._packed(variants):
            for strip in strips(len(packed), self.stride):
                words = np.zeros((len(packed[strip]), len(kept)), np.uint64)
                words.view(np.uint8)[:, : self.stride] = packed[strip]
                low, high = words & kept, (words >> np.uint64(1)) & kept
                for count, found in zip(counts, (low, high, low & high), strict=True):
                    count[run][strip] = np.bitwise_count(found).sum(axis=1, dtype=np.int32)
        lows, highs, both = counts
        return lows - both, 2 * (self.shape[0] - lows) - (highs - both)


def open_bed_files(files: Sequence[Location], options: Options) -> Contents | Tables:
    import pandas as pd

    if files[0].read("", slice(0, 2)) != MAGIC and not _beside(files[0], "bim").exists():
        return Files(files)  # a table of intervals, say
    fam, bims = _columns(_beside(files[0], "fam"), {}), []
    for file in files:
        own = fam if file is files[0] else _columns(_beside(file, "fam"), {})
        if not own[[0, 1]].equals(fam[[0, 1]]):
            raise InputError(
                f"{file} and {files[0]} do not list the same samples in the same order. Give one "
                "file, or merge them with PLINK."
            )
        bims.append(_columns(_beside(file, "bim"), {3: np.float64}))
        _check(file, len(fam), len(bims[-1]))
    bim, source = pd.concat(bims), BedSource(files, len(fam), [len(bim) for bim in bims])
    chromosomes, ids, counted, other = (bim[j].to_numpy(object) for j in (0, 1, 4, 5))
    variants = chromosomes, bim[3].to_numpy(np.int64), other, counted
    return genotype_contents(source, _samples(fam), ids.tolist(), variants)


def _beside(file: Location, suffix: str) -> Location:
    return file.at(file.path[:-3] + (suffix.upper() if file.path.endswith("BED") else suffix))


def _columns(file: Location, types: dict[int, Any]) -> Any:
    """The six columns of a .bim or .fam file."""
    import pandas as pd

    if (data := file.read("")) is None:
        raise InputError(f"There is no {file}. A .bed file needs its .bim and .fam beside it.")
    settings: dict[str, Any] = {"header": None, "na_filter": False, "encoding_errors": "replace"}
    remedy = "It may be damaged or cut short: copy it again, or write it with plink --make-bed."
    with unreadable(f"read the six columns of {file}", ValueError, remedy=remedy):
        dtype = dict.fromkeys(range(6), object) | types
        table = pd.read_csv(io.BytesIO(data), sep=r"\s+", dtype=dtype, quoting=3, **settings)
        if table.shape[1] < 6 or (table[5] == "").any():
            raise ValueError("a line has fewer than six")
        if types and (table.shape[1] > 6 or (table[3] % 1 != 0).any()):
            raise ValueError("it has more, or a position that is no whole number")
    return table


def _check(file: Location, n: int, p: int) -> None:
    bim, fam, stride = _beside(file, "bim"), _beside(file, "fam"), -(-n // 4)
    head, size = file.read("", slice(0, HEADER + 256 * stride)) or b"", file.size() - HEADER
    if head[:HEADER] == MAGIC + b"\0":
        raise InputError(
            f"{file} is in sample-major order, which cannot be read a variant at a time. "
            "Write it again with plink --make-bed."
        )
    if head[:HEADER] != MAGIC + b"\1":
        raise InputError(f"{file} does not start as a PLINK .bed file does. Use plink --make-bed.")
    causes = []
    if size != p * stride:
        if size % stride == 0:
            causes.append(f"{bim} has the wrong length: there are {size // stride:,} variants")
        if size % p == 0 and size:
            most = 4 * (size // p)
            causes.append(f"{fam} has the wrong length: there are {most - 3:,} to {most:,} samples")
        if size < p * stride or not causes:
            causes.append("it is truncated" if size < p * stride else "it has bytes to spare")
        raise InputError(
            f"{file} has {size + HEADER:,} bytes, but the {p:,} variants of its .bim and the {n:,} "
            f"samples of its .fam need {p * stride + HEADER:,}. So {', or '.join(causes)}. Copy "
            "the three files again, and filter them only with PLINK."
        )
    # Within a byte the size tells nothing, but the bits past the last sample never vary.
    calls = _COUNTS[np.frombuffer(head, np.uint8)[HEADER:]].reshape(-1, 4 * stride)
    spare, twos = calls[:, n:], calls[:, :n] == 2
    padded = n % 4 != 1 and twos[:, -1].all() and np.prod(twos.mean(axis=1)) < 1e-30
    if padded or (spare != spare[:1]).any():
        raise InputError(
            f"{fam} has the wrong length: it lists {n:,} samples, but {file} has calls of "
            f"{'fewer' if padded else 'more'}. Remove or add samples only with PLINK."
        )


def _samples(fam: Any) -> Samples:
    import pandas as pd

    trait = pd.to_numeric(fam[5], errors="coerce")
    own = pd.DataFrame({"FID": fam[0], "IID": fam[1], "phenotype": trait.mask(trait == -9)})
    own.insert(2, "sex", fam[4].map({"1": "male", "2": "female"}))
    own.attrs["plink"] = True
    has_trait = bool((own["phenotype"].fillna(0) != 0).any())
    return Samples(fam[1].tolist(), fam[0].tolist(), own, "phenotype" if has_trait else None)
