"""Designs for the studies and benchmarks with many columns."""

import os
from pathlib import Path

import numpy as np
from scipy import special


def toeplitz(rng: np.random.Generator, n: int, p: int, rho: float = 0.9) -> np.ndarray:
    """Normal columns, of which j and k have correlation rho^|j − k|."""
    columns = rng.normal(size=(p, n))
    for j in range(1, p):
        columns[j] = rho * columns[j - 1] + np.sqrt(1 - rho**2) * columns[j]
    return np.ascontiguousarray(columns.T)


def riboflavin():
    """The genes and y at the path RIBOFLAVIN, if set (Bühlmann, Kalisch and Meier 2014)."""
    import pandas as pd

    if "RIBOFLAVIN" not in os.environ:
        return None
    table = pd.read_csv(os.environ["RIBOFLAVIN"])
    y = table.pop("y").to_numpy()
    return table.select_dtypes("number"), y


def share(hits) -> str:
    """A proportion and its simulation error."""
    mean = np.mean(hits)
    return f"{mean:.3f} ± {np.sqrt(mean * (1 - mean) / len(hits)):.3f}"


def print_row(*cells, header: bool = False) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if header:
        print("|" + " --- |" * len(cells))


def genotypes(rng: np.random.Generator, n: int, frequencies: np.ndarray) -> np.ndarray:
    """Allele counts, a column a variant, in linkage. `frequencies` may have a row a sample."""
    p, cuts = frequencies.shape[-1], special.ndtri(frequencies).T
    latent = rng.standard_normal((p, 2, n), np.float32)
    for j in range(1, p):
        latent[j] = 0.95 * latent[j - 1] + (1 - 0.95**2) ** 0.5 * latent[j]
    return (latent < cuts.reshape(p, 1, -1)).sum(axis=1, dtype=np.int8).T


def write_bed(stem: Path, calls: np.ndarray, trait: np.ndarray, copies: int = 1) -> Path:
    """PLINK's three files. Each further copy of the variants has the samples in another order."""
    (n, p), codes = calls.shape, np.array([3, 2, 0], np.uint8)[calls.T]
    fours = np.pad(codes, [(0, 0), (0, -n % 4)]).reshape(p, -1, 4)
    packed = fours[..., 0] | fours[..., 1] << 2 | fours[..., 2] << 4 | fours[..., 3] << 6
    with stem.with_suffix(".bed").open("wb") as file:
        file.write(b"\x6c\x1b\x01")
        for copy in range(copies):
            file.write(np.roll(packed, copy, axis=1).tobytes())
    variants = (f"{1 + 22 * j // (p * copies)} rs{j} 0 {j + 1}000 A G\n" for j in range(p * copies))
    stem.with_suffix(".bim").write_text("".join(variants))
    stem.with_suffix(".fam").write_text("".join(f"f{i} s{i} 0 0 1 {trait[i]}\n" for i in range(n)))
    return stem.with_suffix(".bed")
