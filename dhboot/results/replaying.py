"""The way back from a result to the data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dhboot.contracts.arguments import whole_number
from dhboot.contracts.records import Replay
from dhboot.errors import InputError


@dataclass(frozen=True)
class Replayer:
    replay: Callable[[int], Replay] | None
    count: int

    def __call__(self, b: int) -> Replay:
        b = whole_number("The replicate's number", b, -self.count, self.count - 1) % self.count
        if self.replay is None:
            raise InputError(
                "replay needs the data, and a stored result holds none. Repeat the call with "
                "rng=result.seed: with the same out, it takes up the finished work."
            )
        return self.replay(b)

    def __reduce__(self) -> Any:
        return Replayer, (None, self.count)
