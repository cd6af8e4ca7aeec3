"""Field units in SI: multiply to convert to SI, and divide to convert back.

For example, ``100 * units.millidarcy`` is a permeability in m², and ``pressure / units.bar`` is a
pressure in bar.
"""

foot: float = 0.3048
"""The international foot, in m."""

day: float = 86400.0
"""A day, in s."""

bar: float = 1e5
"""A bar, in Pa."""

psi: float = 0.45359237 * 9.80665 / 0.0254**2
"""A pound-force per square inch, in Pa."""

centipoise: float = 1e-3
"""A centipoise, in Pa s."""

darcy: float = 1e-2 * centipoise / (101325 / 1e-2)
"""A darcy, in m²: it lets a fluid of 1 cP flow at 1 cm/s under 1 atm/cm."""

millidarcy: float = darcy / 1000
"""A millidarcy, in m²."""
