/* Work on each cell's matrix E = N K N^T / |T|. All arrays have the cells along their last axis. */
#include <math.h>
#include <stdlib.h>

/* The arguments that describe the cells. `tensor` says whether K / |T| is one. */
#define CELLS \
    int cells, const int *nodes, const double *normals, int tensor, const double *per_volume
#define SAME cells, nodes, normals, tensor, per_volume
#define FOR(i, end) for (int i = 0; i < (end); i++)
/* Compiles a function once for each dimension, so that its short loops unroll. */
#define IN_DIMENSION(d, f, ...) (d == 2 ? f(2, __VA_ARGS__) : f(3, __VA_ARGS__))
#define INLINE static inline __attribute__((always_inline))

/* The normals n of cell c, and K n / |T|. */
INLINE void load(const int d, CELLS, long c, double n[4][3], double kn[4][3])
{
    FOR(i, d + 1) FOR(k, d) n[i][k] = normals[(k * (d + 1L) + i) * cells + c];
    if (!tensor) FOR(i, d + 1) FOR(k, d) kn[i][k] = per_volume[c] * n[i][k];
    else FOR(i, d + 1) FOR(k, d) {
        kn[i][k] = 0;
        FOR(l, d) kn[i][k] += per_volume[((long)l * d + k) * cells + c] * n[i][l];
    }
}

INLINE void cell_matrix(const int d, CELLS, long c, double e[4][4], double kn[4][3])
{
    double n[4][3];
    load(d, SAME, c, n, kn);
    FOR(i, d + 1) FOR(j, i + 1) {
        double sum = 0;
        FOR(k, d) sum += n[i][k] * kn[j][k];
        e[i][j] = e[j][i] = sum;
    }
}

INLINE void rates_in(const int d, CELLS, int count, const int *chosen, const double *pressure,
                     const double *offsets, double *restrict rates)
{
    FOR(t, count) {
        long c = chosen ? chosen[t] : t;
        double n[4][3], kn[4][3], force[3] = {0, 0, 0};
        load(d, SAME, c, n, kn);
        for (long i = 1; i <= d; i++) {
            double drop = pressure[nodes[c]] - pressure[nodes[i * cells + c]];
            if (offsets) drop += offsets[c] - offsets[i * cells + c];
            FOR(k, d) force[k] += drop * kn[i][k];
        }
        FOR(i, d + 1) {
            double sum = 0;
            FOR(k, d) sum += n[i][k] * force[k];
            rates[(long)i * count + t] = sum;
        }
    }
}

/* -E (pressure + offsets) in the chosen cells, or in all if that is null. */
void cell_rates(int d, CELLS, int count, const int *chosen, const double *pressure,
                const double *offsets, double *rates)
{
    IN_DIMENSION(d, rates_in, SAME, count, chosen, pressure, offsets, rates);
}

INLINE void assemble_in(const int d, CELLS, int *length, int *column, double *value)
{
    const double right_angle = 1e-12; /* an entry this far below the diagonal is a rounded zero */
    FOR(c, cells) {
        double e[4][4], kn[4][3];
        cell_matrix(d, SAME, c, e, kn);
        FOR(i, d + 1) {
            long row = nodes[(long)i * cells + c], at = row * (2 * d + 1);
            if (!length[row]) length[row] = 1, column[at] = row, value[at] = 0;
            FOR(j, d + 1) {
                if (j == i || fabs(e[i][j]) < right_angle * fmin(e[i][i], e[j][j])) continue;
                value[at] -= e[i][j], value[at + length[row]] = e[i][j];
                column[at + length[row]++] = nodes[(long)j * cells + c];
            }
        }
    }
}

/* The sum of the cells' matrices in compressed, sorted rows, each with a diagonal. `start` comes in
   as zeros, and the entries as room for 2d + 1 in each row. */
void assemble_rows(int d, CELLS, int rows, int *start, int *column, double *value)
{
    IN_DIMENSION(d, assemble_in, SAME, start + 1, column, value);
    FOR(row, rows) {
        long from = (long)row * (2 * d + 1);
        int length = start[row + 1], first = start[row], end = first;
        if (!length) length = 1, column[from] = row, value[from] = 0;
        FOR(t, length) {
            int j = column[from + t], q = end++;
            double entry = value[from + t];
            for (; q > first && column[q - 1] > j; q--)
                column[q] = column[q - 1], value[q] = value[q - 1];
            column[q] = j, value[q] = entry;
        }
        start[row + 1] = end;
    }
}

INLINE void measure(const int d, CELLS, double *soft, double *stiff, double *skew, double *moments)
{
    FOR(c, cells) {
        double e[4][4], kn[4][3], q[4], trace = 0, squares = 0, energy = 0;
        int top = 0;
        cell_matrix(d, SAME, c, e, kn);
        FOR(i, d + 1) trace += e[i][i], top = e[i][i] > e[top][top] ? i : top;
        double inverse = 1 / trace;
        FOR(i, d + 1) FOR(j, d + 1) e[i][j] *= inverse, squares += e[i][j] * e[i][j];
        soft[c] = trace * fmax((1 - squares) / 2, 1e-10); /* below, it would be rounding */

        FOR(i, d + 1) {
            q[i] = 0;
            FOR(j, d + 1) q[i] += e[i][j] * e[top][j];
            energy += q[i] * e[top][i];
        }
        double first = 0, second = 0, third = 0, factor = sqrt(trace / energy);
        FOR(i, d + 1) {
            stiff[(long)i * cells + c] = q[i] *= factor;
            double square = q[i] * q[i];
            third = fmax(third, fmin(second, square));
            second = fmax(second, fmin(first, square));
            first = fmax(first, square);
        }
        skew[c] = third;

        double g[3] = {0, 0, 0}, length = 1e-300;
        FOR(k, d) {
            FOR(i, d + 1) g[k] += e[top][i] * kn[i][k] * inverse;
            length += g[k] * g[k];
        }
        FOR(k, d) FOR(l, d) moments[k * d + l] += squares / length * g[k] * g[l];
    }
}

/* How far each E is from that of a regular cell in isotropic rock.

   soft:    about the second eigenvalue of E.
   stiff:   q = E w / sqrt(w E w) for w close to the first eigenvector, so E - q q^T is semidefinite.
   skew:    the third largest q_i^2. It is small if an edge runs along the stiff direction.
   moments: the sum of g g^T, with g the unit vector along q^T N K. Flat cells weigh more. */
void measure_flatness(int d, CELLS, double *soft, double *stiff, double *skew, double *moments)
{
    IN_DIMENSION(d, measure, SAME, soft, stiff, skew, moments);
}

/* The largest and the mean of a value at the vertices of each node's facet. Either may be null. */
void over_facets(int d, int cells, const int *nodes, const int *vertices, const double *values,
                 double *largest, double *mean)
{
    FOR(c, cells) FOR(i, d + 1) {
        double most = -1e308, sum = 0;
        FOR(j, d) {
            double value = values[vertices[(d + 1L) * c + j + (j >= i)]];
            most = fmax(most, value), sum += value;
        }
        if (largest) largest[nodes[(long)i * cells + c]] = most;
        if (mean) mean[nodes[(long)i * cells + c]] = sum / d;
    }
}
