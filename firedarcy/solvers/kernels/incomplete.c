/* Incomplete Cholesky factors U^T D U of a symmetric matrix in compressed rows. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

/* The rows in their own order, except that each comes after those below it to which it is tied by
   more than their scales. Eliminating along such ties makes little fill. */
void order_upwards(int n, const int *start, const int *column, const double *value,
                   const double *scale, const double *height, int *order)
{
    int *stack = malloc(n * sizeof(int)), *next = calloc(n, sizeof(int)), done = 0;
    char *seen = calloc(n, 1);
    for (int first = 0; first < n; first++) {
        int depth = 0;
        if (!seen[first]) seen[stack[depth++] = first] = 1;
        while (depth) {
            int i = stack[depth - 1], p = start[i] + next[i]++;
            if (p == start[i + 1]) {
                order[done++] = stack[--depth];
                continue;
            }
            int j = column[p];
            if (!seen[j] && height[j] < height[i] && value[p] * value[p] > scale[i] * scale[j])
                seen[stack[depth++] = j] = 1;
        }
    }
    free(stack), free(next), free(seen);
}

/* Factorise row by row in the given order. Fill smaller than limit[i] limit[j] is dropped, and made
   up for on the two diagonals, so that U^T D U - A is positive semidefinite.

   `pivot` comes in as the diagonal of A and goes out as 1 / D; it and `limit` are in the new order.
   Returns the number of entries of U, or -1 if there is no room for them. */
int factorise(int n, const int *start, const int *column, const double *value, const int *order,
              const double *limit, double *pivot, int room, int *u_start, int *u_column,
              double *u_value)
{
    /* Finished row k waits at its entry `at`, in the list of the row that this entry is above. */
    struct { int head, next, at, mark; double sum, least; } *row = malloc(n * sizeof(*row));
    int *place = malloc(n * sizeof(int)), *found = malloc(n * sizeof(int)), size = 0;
    for (int i = 0; i < n; i++) place[order[i]] = i, row[i].head = row[i].mark = -1;
    for (int i = 0; i < n; i++) row[i].least = 1e-15 * pivot[i]; /* anything less is rounding */
    u_start[0] = 0;
    for (int i = 0; i < n; i++) {
        int count = 0;
        for (int p = start[order[i]]; p < start[order[i] + 1]; p++) {
            int j = place[column[p]];
            if (j > i && value[p] != 0) found[count++] = j, row[j].mark = i, row[j].sum = value[p];
        }
        int original = count;
        for (int k = row[i].head, following; k >= 0; k = following) {
            int p = row[k].at++, end = u_start[k + 1];
            double factor = u_value[p] * pivot[k];
            following = row[k].next;
            for (int q = p + 1; q < end; q++) {
                int j = u_column[q];
                if (row[j].mark != i) found[count++] = j, row[j].mark = i, row[j].sum = 0;
                row[j].sum -= factor * u_value[q];
            }
            if (p + 1 < end) row[k].next = row[u_column[p + 1]].head, row[u_column[p + 1]].head = k;
        }
        if (count > room - size) {
            size = -1;
            break;
        }
        for (int t = 0; t < count; t++) {
            int j = found[t], q = size;
            double entry = fabs(row[j].sum);
            if (t >= original && entry < limit[i] * limit[j]) {
                double ratio = limit[i] / limit[j];
                pivot[i] += entry * ratio, pivot[j] += entry / ratio;
                continue;
            }
            for (size++; q > u_start[i] && u_column[q - 1] > j; q--) u_column[q] = u_column[q - 1];
            u_column[q] = j;
        }
        pivot[i] = fmax(pivot[i], row[i].least);
        for (int q = u_start[i]; q < size; q++) {
            int j = u_column[q];
            u_value[q] = row[j].sum / pivot[i];
            pivot[j] -= u_value[q] * row[j].sum;
        }
        u_start[i + 1] = size;
        if (size > u_start[i]) {
            int j = u_column[row[i].at = u_start[i]];
            row[i].next = row[j].head, row[j].head = i;
        }
    }
    for (int i = 0; i < n; i++) pivot[i] = 1 / pivot[i];
    free(row), free(place), free(found);
    return size;
}

/* x += (U^T D U)^-1 (b - made), where `made` may be null. */
void add_solution(int n, const int *order, const int *start, const int *column, const double *value,
                  const double *inverse_pivot, double *restrict work, const double *b,
                  const double *made, double *x)
{
    for (int i = 0; i < n; i++) work[i] = b[order[i]] - (made ? made[order[i]] : 0);
    for (int i = 0; i < n; i++) {
        double known = work[i];
        for (int p = start[i]; p < start[i + 1]; p++) work[column[p]] -= value[p] * known;
    }
    for (int i = n - 1; i >= 0; i--) {
        double sum = work[i] * inverse_pivot[i];
        for (int p = start[i + 1] - 1; p >= start[i]; p--) sum -= value[p] * work[column[p]];
        x[order[i]] += work[i] = sum;
    }
}
