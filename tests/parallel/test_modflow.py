"""A MODFLOW model has the same flow on any number of ranks."""

import pytest

from tests.test_modflow import check_strip


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("convertible", [0, 1])
def test_a_strip_with_a_wall_has_the_exact_rate(convertible, common_path):
    check_strip(common_path, convertible, 0.01, 800)
