"""Operations on masks, against SciPy's."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from jax_utmost.files.plans import masks


@given(st.integers(0, 99), st.integers(1, 14))
def test_they_are_those_of_scipy(seed, side):
    rng = np.random.default_rng(seed)
    mask = ndimage.gaussian_filter(rng.normal(size=rng.integers(8, 60, 2)), 4) > 0
    square = np.ones((side, side), bool)
    assert np.array_equal(masks.opened(mask, side), ndimage.binary_opening(mask, square))
    assert np.array_equal(masks.widened(mask, side - 1), ndimage.maximum_filter(mask, 2 * side - 1))
