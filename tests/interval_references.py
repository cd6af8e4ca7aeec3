"""Rates in a rectangle that owe nothing to firedarcy: by images, and by finite differences."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import splu
from scipy.special import k0

SINKS = 64  # within each bore


@dataclass(frozen=True)
class WellField:
    """An even aquifer that leaks to the head 0, with bores that each have one head.

    The west and east sides hold their heads, and the two others are closed.
    """

    size: np.ndarray
    transmissivity: np.ndarray  # along x and along y
    leakance: float
    heads: np.ndarray
    places: np.ndarray
    radii: np.ndarray
    levels: np.ndarray

    def rates(self):
        """What leaves by each bore and by the two sides, to about 1e-9 of the largest rate.

        A ring of sinks within each bore, with all their images, gives its wall the bore's head.
        """
        stretch = self.transmissivity**-0.5  # after which the aquifer is isotropic
        turns = np.exp(2j * np.pi * np.arange(SINKS) / SINKS)

        def rings(turns):
            ellipse = (stretch.sum() * turns + (stretch[0] - stretch[1]) / turns) / 2
            return ((self.places * stretch) @ [1, 1j] + self.radii * ellipse[:, None]).T.ravel()

        walls, sinks, (length, width) = rings(turns), rings(0.7 * turns), self.size * stretch
        decay = max(np.sqrt(self.leakance), 1e-9 / length)

        def shares(x):
            """The heads at x if one side is at 1 and the other at 0."""
            return np.sinh(decay * np.array([length - x, x])) / np.sinh(decay * length)

        drawdowns = self.heads @ shares(walls.real) - np.repeat(self.levels, SINKS)
        strengths = np.linalg.solve(self._green(walls, sinks, length, width), drawdowns)
        inflows = self.heads * np.cosh(decay * length) - self.heads[::-1]
        sides = -inflows * width * decay / np.sinh(decay * length) - shares(sinks.real) @ strengths
        # Within a bore the sinks' head is not level, and what leaks for that reason is taken off.
        offsets = (sinks.reshape(-1, SINKS).T - (self.places * stretch) @ [1, 1j]).T
        axes = (self.radii[:, None] * stretch).T[:, :, None]
        dome = 1 - (offsets.real / axes[0]) ** 2 - (offsets.imag / axes[1]) ** 2
        dome /= 2 * (axes**-2).sum(axis=0)
        bores = (strengths.reshape(-1, SINKS) * (1 - self.leakance * dome)).sum(axis=1)
        return bores / stretch.prod(), sides / stretch.prod()

    def _green(self, points, sinks, length, width):
        """The drawdown at each point from a unit rate at each sink."""
        x, y = points.real[:, None], points.imag[:, None]
        reach = min(length / np.pi, self.leakance**-0.5 if self.leakance else np.inf) * 25
        result = 0
        for rise in images(sinks.imag, width, reach):
            if not self.leakance:
                far, near = (
                    np.sinh(np.pi * (y - rise) / (2 * length)) ** 2
                    + np.sin(np.pi * (x + sign * sinks.real) / (2 * length)) ** 2
                    for sign in (1, -1)
                )
                result += np.log(far / near) / (4 * np.pi)
                continue
            for number, run in enumerate(images(sinks.real, length, 25 * self.leakance**-0.5)):
                distance = np.hypot(x - run, y - rise) * self.leakance**0.5
                result += (-1) ** number * k0(distance) / (2 * np.pi)
        return result


def images(places, span, reach):
    """Copies and mirror images, in turn, that may lie within a reach of the range (0, span)."""
    periods = int(reach / (2 * span)) + 1
    return [2 * span * k + sign * places for k in range(-periods, periods + 1) for sign in (1, -1)]


def difference_rates(site, steps):
    """The rates of a site, by five-point differences with so many steps between its grid lines.

    Heads lie at the vertices. The wall is a column of no width. The steps shrink towards the lines,
    along which the head in clay changes within metres.
    """
    shares = (1 - np.cos(np.pi * np.arange(steps) / steps)) / 2
    x, y = (np.append(g[:-1, None] + np.outer(np.diff(g), shares), g[-1]) for g in site.lines)
    wall, river = steps * site.wall_line, steps * site.river_line
    x = np.insert(x, wall, x[wall])
    dx, dy = np.diff(x), np.diff(y)
    wide, tall = np.convolve(dx, [0.5, 0.5]), np.convolve(dy, [0.5, 0.5])
    rock = site.conductivity(*np.meshgrid(x[1:] - dx / 2, y[1:] - dy / 2, indexing="ij"))
    along_x, along_y = np.pad(rock * dy, ((0, 0), (1, 1))), np.pad(rock.T * dx, ((0, 0), (1, 1))).T
    along_x = (along_x[:, 1:] + along_x[:, :-1]) / 2 / np.where(dx, dx, 1)[:, None]
    along_y = (along_y[1:] + along_y[:-1]) / 2 / dy
    along_x[wall] = tall / site.wall_resistance
    nodes = np.arange(len(x) * len(y)).reshape(len(x), len(y))
    first = np.concatenate([nodes[:-1].ravel(), nodes[:, :-1].ravel()])
    second = np.concatenate([nodes[1:].ravel(), nodes[:, 1:].ravel()])
    links = coo_array((np.append(along_x, along_y), (first, second)), shape=(nodes.size,) * 2)
    matrix = (diags_array((links + links.T).sum(axis=1)) - links - links.T).tocsr()

    points, areas = np.meshgrid(x, y, indexing="ij"), np.outer(wide, tall)
    stage, bottom, bed, ground, drain = (np.ravel(f + 0 * areas) for f in site.data(*points))
    bed = bed * np.outer(wide, np.arange(len(y)) == river).ravel()
    drain, rain = drain * areas.ravel(), site.rain * areas.ravel()
    heads, free = np.full(nodes.size, site.lake), nodes[1:].ravel()
    states = np.ones((2, nodes.size), bool)
    for _ in range(100):
        slope = bed * states[0] + drain * states[1]
        to_river = bed * (np.where(states[0], heads, bottom) - stage)
        residual = rain - matrix @ heads - to_river - drain * states[1] * (heads - ground)
        jacobian = (matrix + diags_array(slope))[free][:, free].tocsc()
        heads[free] += splu(jacobian, permc_spec="MMD_AT_PLUS_A").solve(residual[free])
        before, states = states, np.array([heads > bottom, heads > ground])
        if ((before == states) | (np.array([bed, drain]) == 0)).all():
            break
    else:
        raise RuntimeError("The reference's states did not settle.")
    rates = {
        "river": bed @ (np.maximum(heads, bottom) - stage),
        "everywhere": drain @ np.maximum(heads - ground, 0),
        "wall": along_x[wall] @ (heads[nodes[wall]] - heads[nodes[wall + 1]]),
    }
    return rates | {"lake": rain.sum() - rates["river"] - rates["everywhere"]}
