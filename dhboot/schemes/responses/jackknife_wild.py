"""The wild cluster bootstrap of least squares, with each cluster predicted from the rest.

A cluster's residuals are drawn towards zero by its own pull on the fit, the more so the fewer and
the more unequal the clusters are. With predicted errors in their place the replicates have the
cluster jackknife's variance (MacKinnon, Nielsen and Webb 2023), which errs on the safe side.
"""

from dataclasses import dataclass

from dhboot.contracts.abilities import Projection
from dhboot.contracts.draws import Draws, MultipliedErrors, stream_key
from dhboot.contracts.passes import Passes
from dhboot.contracts.request import Request
from dhboot.contracts.tiles import Layout
from dhboot.errors import InputError
from dhboot.schemes.base import Scheme
from dhboot.schemes.independent import multipliers

MAX_CLUSTERS = 10_000


@dataclass(frozen=True)
class JackknifeWild(Scheme):
    name = "jackknife-wild"
    takes_two_way = True
    needs = (Projection,)
    passes = 1
    with_few_clusters = (
        "no scheme is exact. This one tends to be too wide (95% intervals miss 1% to 5% of the "
        "time), but is too narrow for a column that varies in just one cluster."
    )

    def check(self, layout: Layout, request: Request) -> None:
        if layout.clustered and layout.n_units > MAX_CLUSTERS:
            raise InputError(
                f"'jackknife-wild' refits without each cluster, and takes {MAX_CLUSTERS:,} at "
                "most. With this many, scheme='wild' is as good."
            )

    def prepare(self, data: Passes, fit: Projection, seed: int) -> Draws:
        count = data.layout.n_units
        # Two values would give few clusters too few distinct replicates.
        signs = multipliers("webb" if count < 14 else "rademacher", stream_key(seed, self.name))
        sizes = fit.predicted_by_cluster(data) if data.layout.clustered else fit.predicted_errors
        return MultipliedErrors(signs, sizes, (1 - 1 / count) ** 0.5)
