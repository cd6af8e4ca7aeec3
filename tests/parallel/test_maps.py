"""Maps and rasters give the same on any number of ranks."""

import pytest

from tests.test_maps import check_site
from tests.test_rasters import check_round_trip


@pytest.mark.parallel([2, 3])
def test_a_map_is_meshed_and_rasters_are_read_and_written(common_path):
    check_site()
    check_round_trip(2, common_path)
