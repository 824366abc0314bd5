"""VCF Zarr, as bio2zarr and sgkit write it, read in place."""

from functools import reduce
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array
from dhboot.data.contents import Contents, Samples
from dhboot.data.genotypes import Genotypes, genotype_contents
from dhboot.data.locations import Location
from dhboot.data.store.external import reading
from dhboot.errors import InputError


class VcfSource(Genotypes):
    """Each sample's alternate alleles. A call that lacks any of its alleles is missing."""

    def __init__(self, array: Any, location: Location | None) -> None:
        self.array, self.location, self.addressable = array, location, location is not None
        self.shape, self.chunk_shape = array.shape[1::-1], array.chunks[1::-1]

    def calls(self, samples: range, variants: range) -> Array:
        with reading(self, f"variants {variants.start} to {variants.stop - 1}"):
            block = self.array[variants.start : variants.stop, samples.start : samples.stop]
        # -1 is a missing allele, and -2 fills the place of one that a haploid call lacks.
        alleles = [np.ascontiguousarray(block[:, :, k]) for k in range(block.shape[2])]
        counts = reduce(np.add, ((allele > 0).view(np.int8) for allele in alleles))
        lacking = reduce(np.logical_or, (allele == -1 for allele in alleles), alleles[0] < 0)
        return counts | -lacking.view(np.int8)


def is_vcf(group: Any) -> bool:
    return "vcf_zarr_version" in group.attrs or "call_genotype" in group


def vcf_contents(group: Any, location: Location | None) -> Contents:
    def member(name: str) -> Any:
        if (array := group.get(name)) is None:
            raise InputError(
                f"The VCF Zarr store {location or group} has no array {name}. Convert a file that "
                "has genotypes (GT), with bio2zarr."
            )
        return array

    def values(name: str, count: int | None = None) -> Array:
        with reading(source, name):
            found = member(name)[:]
        if count not in (None, len(found)):
            raise InputError(
                f"In {location or group}, {name} has {len(found):,} entries but call_genotype has "
                f"{count:,}. Convert the file again."
            )
        return found if found.dtype.kind in "iu" else found.astype("T").astype(object)

    source = VcfSource(member("call_genotype"), location)
    n, p = source.shape
    ids = values("variant_id", p).tolist() if "variant_id" in group else ["."] * p
    chromosomes = values("contig_id")[values("variant_contig", p)]
    positions = values("variant_position", p).astype(np.int64)
    reference, *others = values("variant_allele", p).T
    alternate = others[0].copy() if others else np.full(p, "", object)
    for more in others[1:]:
        alternate[more != ""] += "," + more[more != ""]
    alternate[alternate == ""] = "."
    samples = Samples(values("sample_id", n).tolist())
    return genotype_contents(source, samples, ids, (chromosomes, positions, reference, alternate))
