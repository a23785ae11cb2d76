import warnings

import numpy as np
import pytest
import torch

from models.layers.medians import nan_median


@pytest.mark.parametrize("dim", [0, 1])
def test_the_median_equals_numpy_s_for_every_length(dim):
    rng = np.random.default_rng(0)
    for length in range(1, 36):
        values = rng.integers(-20, 20, (length, 400)).astype(np.float32)
        values[rng.random(values.shape) < np.linspace(-0.5, 1, 400)] = np.nan
        values = values.T if dim else values
        with warnings.catch_warnings(action="ignore"):  # of columns without a value
            expected = np.nanmedian(values, dim)
        np.testing.assert_array_equal(nan_median(torch.from_numpy(values), dim), expected)
