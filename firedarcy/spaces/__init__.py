"""RT0, DG0 and Crouzeix-Raviart spaces, their interpolants, and the geometry behind them."""

from firedarcy.spaces.geometry import BoundaryFacets, Geometry, geometry_of, place
from firedarcy.spaces.pieces import Pieces

__all__ = ["BoundaryFacets", "Geometry", "Pieces", "geometry_of", "place"]
