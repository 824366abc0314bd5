"""What the lassos share."""

from typing import ClassVar

from dhboot.contracts.request import Request
from dhboot.contracts.tiles import Layout
from dhboot.estimators.base import Estimator
from dhboot.schemes.base import Scheme


class Penalized(Estimator):
    uses_response = True
    refuses: ClassVar = dict.fromkeys(
        ["jackknife", "subsample", "little_bootstraps"],
        "selects other columns as the rows change",
    )
    #: The schemes that are known to be consistent for it.
    _schemes: ClassVar[tuple[type[Scheme], ...]]

    def accepts(self, scheme: Scheme) -> bool:
        return type(scheme) in self._schemes

    def goes_by_blocks(self, layout: Layout, request: Request) -> bool:
        return not request.has_contrasts
