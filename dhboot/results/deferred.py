"""Parts of a result that cost a pass over the data, and so wait to be asked for."""

from collections.abc import Callable
from typing import Any

from dhboot.contracts.arrays import Floats, frozen
from dhboot.errors import InputError, RunError


class Deferred:
    """An array that is computed once, when asked for. With no way to compute it, it says why."""

    def __init__(
        self, compute: Callable[[], Floats] | None, absent: str, value: Floats | None = None
    ) -> None:
        self._compute, self.absent, self.value = compute, absent, value

    def get(self) -> Floats:
        if self.value is None:
            if self._compute is None:
                raise InputError(self.absent)
            self.value = frozen(self._compute())
        return self.value

    def settled(self, compute: bool = True) -> "Deferred":
        """Free of the data: with the array, or with the reason why there is none."""
        try:
            return Deferred(None, self.absent, self.get() if compute else self.value)
        except (InputError, RunError) as error:  # the rest of the result is still worth having
            return Deferred(None, str(error))

    def __reduce__(self) -> Any:
        settled = self.settled()
        return Deferred, (None, settled.absent, settled.value)
