"""The tolerances of checking and solving a problem. All are relative, so units do not matter."""

import numpy as np

# The error of what a few operations give, and of what a quadrature or a long sum gives.
ROUNDING = 32 * np.finfo(float).eps
SUM_ROUNDING = 8 * ROUNDING

# A solve balances mass to this share of the flow through each piece of the domain. It leaves room
# below ADMISSIBILITY_TOLERANCE for the sum over a million cells.
MASS_TOLERANCE = 1e-11
# It also balances each node, and keeps each site's law, to this share of the flow beside it. That
# is what makes a drain in clay right when nearly all the water passes through gravel.
LOCAL_TOLERANCE = 1e-8
# Where nothing flows, "the flow beside it" is this share of what the whole range of pressure would
# drive through the tightest facet of the piece.
STAGNANT = 1e-3
# A site's resistance counts as none below this share of the cells' own.
RIGID = 1e-14

# Sources may exceed the capacity of the bounds by this share: data are rounded and integrated.
BALANCE_TOLERANCE = 1e-10
# With no more spare capacity than this, every site of a piece is put on its bound from the start.
NO_SPARE = 1e-13
# The default by which a user's field may miss the source or a bound and still have an energy.
ADMISSIBILITY_TOLERANCE = 1e-9
# The skew of a permeability tensor, over its trace, that counts as the rounding of a rotation.
SYMMETRY_TOLERANCE = 1e-12
