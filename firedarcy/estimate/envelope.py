"""The law of a sheet between linear functions, for data that vary within its simplices."""

from dataclasses import dataclass, replace

import numpy as np

from firedarcy.estimate.enclosure import STEEPEST, Enclosure
from firedarcy.model.law import Law

# Of a bound's size on a simplex: in map coordinates, rounding may take a zero that far past zero.
_NOISE = 1e-9


@dataclass(frozen=True, eq=False)
class Envelope:
    """Each array has a row for each simplex, with one value or one for each corner.

    Attributes:
        lower, upper: Bounds within the true ones. A flux that keeps them is admissible.
        least, most: Bounds beyond the true ones, which the exact flux keeps.
        resistance: It differs from the true one by at most ``miss``, unless both bounds are zero.
        least_resistance: The true one is never less.
        lowered: The true outside pressure lies between the sheet's and that plus this.
    """

    lower: np.ndarray
    upper: np.ndarray
    least: np.ndarray
    most: np.ndarray
    resistance: np.ndarray
    miss: np.ndarray
    least_resistance: np.ndarray
    lowered: np.ndarray

    @staticmethod
    def of(law: Law) -> "Envelope":
        """The envelope of a law that is constant on each simplex."""
        lower, upper, resistance = law.lower[:, None], law.upper[:, None], law.resistance[:, None]
        none = np.zeros_like(resistance)
        return Envelope(lower, upper, lower, upper, resistance, none, resistance, none)

    @property
    def narrowest(self) -> Law:
        """The law for a velocity. Its outside pressure is the sheet's."""
        return Law(self.lower, self.upper, 0 * self.miss, self.resistance)

    @property
    def widest(self) -> Law:
        """The law for a pressure, which must allow for the most that may flow."""
        rough = self.miss > self.least_resistance
        resistance = np.where(rough, self.least_resistance, self.resistance)
        return Law(self.least, self.most, 0 * self.miss, resistance)

    @property
    def fixed(self) -> np.ndarray:
        """The simplices whose flux has no choice."""
        return (self.least == self.most).all(axis=1)

    @property
    def holds(self) -> np.ndarray:
        """The simplices on which some flux is admissible, and the law's mismatch has a bound."""
        rigid = (self.resistance + self.miss == 0).all(axis=1)
        return (self.lower <= self.upper).all(axis=1) & (
            rigid | self.fixed | (self.least_resistance[:, 0] > 0)
        )

    def rooms(self, flux: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far the exact flux may lie above this one, and how far below."""
        return np.maximum(self.most - flux, 0), np.maximum(flux - self.least, 0)

    def slack(self, flux: np.ndarray) -> np.ndarray:
        """The mean of what ``lowered`` may add to the mismatch of this flux."""
        above, below = self.rooms(flux)
        room = np.where(self.lowered > 0, below, np.where(self.lowered < 0, above, 0))
        return (np.abs(self.lowered) * room).mean(axis=1)

    def with_bound(self, name: str, rows: np.ndarray, datum: Enclosure) -> "Envelope":
        """The envelope with a "lower" or "upper" bound that varies on some simplices."""
        below, above = datum.between()
        # A bound that allows no flow everywhere must go on doing so, or the two might cross.
        noise = _NOISE * np.nan_to_num(datum.size, posinf=0)
        if name == "lower":
            crosses = (datum.high <= noise) & (above.max(axis=1) > 0)
            inner = np.where(crosses[:, None], np.minimum(datum.high, 0)[:, None], above)
            return self._with(rows, lower=inner, least=below)
        crosses = (datum.low >= -noise) & (below.min(axis=1) < 0)
        inner = np.where(crosses[:, None], np.maximum(datum.low, 0)[:, None], below)
        return self._with(rows, upper=inner, most=above)

    def with_resistance(self, rows: np.ndarray, datum: Enclosure, closed: np.ndarray) -> "Envelope":
        """The envelope with a resistance that varies on some simplices. The bounds come first.

        Where the resistance may be infinite or nearly so, the flux is kept at zero. A simplex that
        is ``closed`` on average has lost its bounds, and may be open in part.
        """
        (below, above), least = datum.between(), datum.low[:, None]
        lower, upper, opened = self.lower[rows], self.upper[rows], closed[:, None]
        may_close = (lower <= 0).all(axis=1) & (upper >= 0).all(axis=1)
        endless = (np.isinf(datum.high) | may_close & (datum.high > STEEPEST * datum.low))[:, None]
        return self._with(
            rows,
            lower=np.where(endless, np.maximum(lower, 0), lower),
            upper=np.where(endless, np.minimum(upper, 0), upper),
            least=np.where(opened, -np.inf, self.least[rows]),
            most=np.where(opened, np.inf, self.most[rows]),
            resistance=np.where(endless, least, (below + above) / 2),
            miss=np.where(endless, 0, (above - below)[:, :1] / 2),
            least_resistance=least,
        )

    def _with(self, rows: np.ndarray, **values: np.ndarray) -> "Envelope":
        for name, new in values.items():
            old = getattr(self, name)
            values[name] = np.broadcast_to(old, (len(old), max(old.shape[1], new.shape[1]))).copy()
            values[name][rows] = new
        return replace(self, **values)
