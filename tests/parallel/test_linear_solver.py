"""Multigrid takes about as many cycles on several ranks as on one."""

import firedrake as fd
import pytest

from tests.flat_aquifers import by_multigrid, drained, flat_mesh


@pytest.mark.parallel(3)
def test_flat_tetrahedra_take_few_more_cycles_on_several_ranks():
    for scattered in False, True:
        (shared, cycles), (alone, serial_cycles) = (
            by_multigrid(drained(flat_mesh((12, 12, 3), scattered, comm)))
            for comm in (fd.COMM_WORLD, fd.COMM_SELF)
        )
        assert shared.dual_energy == pytest.approx(alone.dual_energy, rel=1e-9)
        assert cycles <= 1.3 * serial_cycles + 2
