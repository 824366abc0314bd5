"""A named scheme and a seed give the numbers that commit 2ebf483 gave."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest

from tests.compatibility.calls import assert_same, pinned, run


def read_pins():
    """By the size of the data and the estimator."""
    pins = defaultdict(dict)
    with np.load(Path(__file__).parent / "2ebf483" / "seeds.npz") as file:
        cases, shapes = file["cases"].astype(str).tolist(), file["shapes"]
        parts = np.split(file["values"], np.cumsum(shapes.prod(axis=1))[:-1])
    for case, shape, values in zip(cases, shapes, parts, strict=True):
        pins["-".join(case.split()[:2])][case] = values.reshape(shape)
    return pins


PINS = read_pins()


@pytest.mark.parametrize("family", PINS)
def test_a_seed_gives_what_it_gave(family):
    for case, then in PINS[family].items():
        try:
            now = pinned(run(case))
        except Exception as error:
            error.add_note(f"In the case {case!r}")
            raise
        assert_same(case, now[:-1], then[:-1], then[1])
        np.testing.assert_allclose(now[-1], then[-1], atol=1e-4, err_msg=f"p-values of {case}")
