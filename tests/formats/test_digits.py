"""Numbers as text, against Python's own formatting."""

import numpy as np
import pytest

from bids_tfa.formats.digits import format_rows


def plain(values):
    return ["\t".join(f"{value:.7g}".replace("nan", "n/a") for value in row) for row in values]


@pytest.mark.parametrize(("dtype", "powers"), [(np.float64, 307), (np.float32, 37), (float, 9)])
def test_numbers_of_every_size_are_written_as_python_writes_them(dtype, powers):
    generator = np.random.default_rng(0)
    values = generator.normal(size=(300, 100)) * 10 ** generator.uniform(-powers, powers, 100)
    assert format_rows(values.astype(dtype)) == plain(values.astype(dtype))


def test_so_are_those_at_the_edges():
    tens = 10.0 ** np.arange(-12, 13)
    edges = [0, np.nan, np.inf, 5e-324, np.finfo(float).max, 9999999.6, 0.99999996, 1234.5, 2**-11]
    values = np.concatenate([edges, tens, np.nextafter(tens, 0), np.nextafter(tens, np.inf)])
    assert format_rows(np.array([values, -values])) == plain([values, -values])


@pytest.mark.parametrize("shape", [(0, 3), (2, 0), (1, 1)])
def test_there_is_a_line_for_each_row(shape):
    assert format_rows(np.ones(shape, int)) == plain(np.ones(shape))
