"""Names and the sides of interfaces are the same on any number of ranks."""

import pytest

from tests.test_names import check_closed_interface, check_lasting_names


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("dimension", [2, 3])
def test_names_survive_refinement_and_saving(dimension, common_path):
    check_lasting_names(dimension, common_path)
    check_closed_interface(dimension)
