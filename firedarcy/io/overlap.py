"""Exact means over simplices of a function that is constant on the boxes of a grid.

In the grid's own coordinates every box is a unit cube. A triangle is clipped to each box that it
meets. For a tetrahedron the divergence theorem turns the integral of f into that of F n_z over
its four faces, where F is the integral of f along z, and the faces are clipped in the same way.
"""

from functools import cache

import numpy as np
from pyop2 import op2

from firedarcy.mesh import Geometry

_SOURCE = """
#include <math.h>
#define D %(dimension)d
typedef struct { int size; double p[24][3]; } Polygon;

/* The parts of a convex polygon below and above a plane. */
static void cut(const Polygon *in, int axis, double level, Polygon *below, Polygon *above)
{
    below->size = above->size = 0;
    for (int i = 0; i < in->size && below->size < 23 && above->size < 23; i++) {
        const double *a = in->p[i], *b = in->p[(i + 1) %% in->size];
        Polygon *side = a[axis] < level ? below : above;
        for (int k = 0; k < 3; k++) side->p[side->size][k] = a[k];
        side->size++;
        if ((a[axis] < level) == (b[axis] < level)) continue;
        double t = (level - a[axis]) / (b[axis] - a[axis]);
        for (int k = 0; k < 3; k++)
            below->p[below->size][k] = above->p[above->size][k] =
                k == axis ? level : a[k] + t * (b[k] - a[k]);
        below->size++, above->size++;
    }
}

/* Add a polygon's share of the integrals of f and of 1. f starts at the cell's first box. */
static void add(const Polygon *whole, int axis, const double *f, const long *stride,
                const int *boxes, double *sums)
{
    Polygon rest = *whole, part, next;
    double low = INFINITY, beneath = 0;
    for (int i = 0; i < rest.size; i++) low = fmin(low, rest.p[i][axis]);
    int first = (int)fmin(fmax(floor(low), 0), boxes[axis] - 1);
    for (int k = 0; axis == 2 && k < first; k++) beneath += f[k];

    for (int box = first; rest.size > 2; box++, rest = next) {
        if (box + 1 < boxes[axis]) cut(&rest, axis, box + 1, &part, &next);
        else part = rest, next.size = 0;
        const double *value = f + box * stride[axis];
        if (axis < D - 1) {
            if (part.size > 2) add(&part, axis + 1, value, stride, boxes, sums);
            continue;
        }
        for (int i = 2; i < part.size; i++) {
            const double *a = part.p[0], *b = part.p[i - 1], *c = part.p[i];
            double area = (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0]);
            double height = D == 2 ? 1 : (a[2] + b[2] + c[2]) / 3 - box;
            sums[0] += area * (*value * height + (D == 2 ? 0 : beneath));
            sums[1] += area * (height + (D == 2 ? 0 : box));
        }
        beneath += *value;
    }
}

static void overlap(double *mean, const double *corners, const double *f, const double *frame)
{
    static const int faces[4][3] = {{0, 1, 2}, {0, 3, 1}, {1, 3, 2}, {0, 2, 3}};
    double p[4][3] = {{0}}, sums[2] = {0, 0};
    long stride[3], step = 1;
    int boxes[3];
    for (int k = D - 1; k >= 0; k--) {
        double low = INFINITY, high = -INFINITY, last = frame[2 * D + k] - 1;
        for (int i = 0; i <= D; i++) {
            p[i][k] = (corners[i * D + k] - frame[k]) / frame[D + k];
            low = fmin(low, p[i][k]), high = fmax(high, p[i][k]);
        }
        /* A cell that ends on a grid line does not reach over it by round-off. */
        double first = fmin(fmax(floor(low + 1e-8), 0), last);
        boxes[k] = (int)(fmin(fmax(floor(high - 1e-8), first), last) - first) + 1;
        for (int i = 0; i <= D; i++) p[i][k] -= first;
        stride[k] = step, f += (long)first * step, step *= (long)last + 1;
    }
    if (boxes[0] == 1 && boxes[1] == 1 && boxes[D - 1] == 1) { *mean = *f; return; }
    for (int face = 0; face < (D == 2 ? 1 : 4); face++) {
        Polygon triangle = {.size = 3};
        for (int i = 0; i < 3; i++)
            for (int k = 0; k < 3; k++) triangle.p[i][k] = p[faces[face][i]][k];
        add(&triangle, 0, f, stride, boxes, sums);
    }
    *mean = sums[0] / sums[1];
}
"""


@cache
def _kernel(dimension: int) -> op2.Kernel:
    return op2.Kernel(_SOURCE % {"dimension": dimension}, "overlap")


def overlap_means(
    geometry: Geometry, values: np.ndarray, origin: np.ndarray, spacing: np.ndarray
) -> np.ndarray:
    """Return the mean of a grid's finite values over each owned cell. Collective."""
    coordinates, space = geometry.mesh.coordinates, geometry.cell_space
    means = space.make_dat()
    frame = np.concatenate([origin, spacing, values.shape])
    op2.par_loop(
        _kernel(geometry.dimension),
        geometry.mesh.cell_set,
        means(op2.WRITE, space.cell_node_map()),
        coordinates.dat(op2.READ, coordinates.cell_node_map()),
        *(
            op2.Global(array.size, array.ravel(), dtype=float, comm=geometry.comm)(op2.READ)
            for array in (np.ascontiguousarray(values), frame)
        ),
    )
    return np.clip(means.data_ro, values.min(), values.max())
