/* Multifrontal Cholesky factors of a symmetric matrix that is given by its entries off the diagonal
   and its row sums, the leaks to the ground.

   With the ground as one more row, every column sums to zero, and elimination keeps it so. Each
   pivot is found from that sum. No diagonal is ever subtracted from, so the leak of gravel through
   clay is not lost in the rounding of the gravel's conductance. */

typedef double Four __attribute__((vector_size(32), aligned(8)));

/* c -= a b^T, for one or two panels a, and the first `width` rows of the panel b. */
static inline void subtract(const int count, Four *c[2], Four *a[2], const Four *b, int depth, int width)
{
    Four sum[2][4] = {{{0}}};
    for (int k = 0; k < depth; k++)
        for (int i = 0; i < count; i++)
            for (int j = 0; j < 4; j++) sum[i][j] += a[i][k] * ((const double *)b)[4 * k + j];
    for (int i = 0; i < count; i++)
        for (int j = 0; j < 4; j++)
            if (j < width) c[i][j] -= sum[i][j];
}

/* Turn a front's first columns into those of the factor, and subtract their product from the rest. */
static void eliminate(int pivots, int border, Four *factor, Four *update, double *inverse)
{
    int square = panels(pivots), all = square + panels(border);
    Four *panel[all + 1];
    for (int i = 0; i <= all; i++) panel[i] = factor + factor_panel(pivots, i);
    for (int J = 0; J < square; J++) {
        int from = 4 * J, width = pivots - from < 4 ? pivots - from : 4;
        for (int I = J; J && I < all; I += 2) {
            Four *c[2] = {panel[I] + from, panel[I + 1] + from};
            if (I + 1 < all) subtract(2, c, panel + I, panel[J], from, width);
            else subtract(1, c, panel + I, panel[J], from, width);
        }
        for (int j = from; j < from + width; j++) {
            Four sum = {0}, below = {0, j % 4 < 1, j % 4 < 2, j % 4 < 3};
            for (int k = from; k < j; k++) {
                double multiple = panel[J][k][j % 4];
                for (int I = J; I < all; I++) panel[I][j] -= multiple * panel[I][k];
            }
            panel[J][j] *= below;
            for (int I = J; I < all; I++) sum += panel[I][j];
            double scale = inverse[j] = 1 / sqrt(-(sum[0] + sum[1]) - (sum[2] + sum[3]));
            for (int I = J; I < all; I++) panel[I][j] *= scale;
        }
    }
    Four **rest = panel + square;
    for (int I = panels(border) - 2; I >= -1; I -= 2) {
        for (int J = 0; J <= I; J++) {
            Four *c[2] = {update + triangle(I) + 4 * J, update + triangle(I + 1) + 4 * J};
            subtract(2, c, rest + I, rest[J], pivots, 4);
        }
        Four *corner[2] = {update + triangle(I + 1) + 4 * (I + 1)};
        subtract(1, corner, rest + I + 1, rest[I + 1], pivots, 4);
    }
}

typedef struct {
    const Front *fronts;
    const int *in_parent, *target, *changes;
    const double *entries, *leaks;
    Four *factor, *kept;
    double *inverse;
} Factors;

static inline double *row_of(Four *panel, int row) { return (double *)panel + row % 4; }

/* Factorise a subtree, unless it is as it was and its update was kept. Returns that update. */
static Four *factorise_front(const Factors *all, const Front *f, Four *stack)
{
    int p = f->pivots, skip = 4 * panels(p), ground = skip + f->border - 1;
    long size = triangle(panels(f->border));
    Four *factor = all->factor + f->factor_at;
    Four *update = f->kept_at < 0 ? stack : all->kept + f->kept_at;
    if (f->kept_at >= 0 && all->changes[f->begin] == all->changes[f->first + p]) return update;

    memset(update, 0, size * sizeof(Four));
    memset(factor, 0, factor_panel(p, panels(ground + 1)) * sizeof(Four));
    for (int e = f->entries_at; e < f->entries_at + f->entries; e++)
        ((double *)factor)[all->target[e]] = all->entries[e];
    double *leaks = row_of(factor + factor_panel(p, ground / 4), ground);
    for (int j = 0; j < p; j++) leaks[4 * j] = -all->leaks[f->first + j];

    for (int k = 0; k < 2; k++) {
        if (f->child[k] < 0) continue;
        const Front *child = all->fronts + f->child[k];
        const int *map = all->in_parent + child->border_at;
        Four *given = factorise_front(all, child, stack + size);
        for (int i = 0, early = 0; i < child->border; i++) {
            const double *from = row_of(given + triangle(i / 4), i);
            double *to = row_of(factor + factor_panel(p, map[i] / 4), map[i]);
            for (int j = 0; j < early; j++) to[4 * map[j]] += from[4 * j];
            if (map[i] < p) {
                early++;
                continue;
            }
            to = row_of(update + triangle((map[i] - skip) / 4), map[i]);
            for (int j = early; j < i; j++) to[4L * (map[j] - skip)] += from[4 * j];
        }
    }
    eliminate(p, f->border, factor, update, all->inverse + f->first);
    return update;
}

/* `changes` counts the changed rows before each one. `inverse` gets the factor's inverse diagonal. */
void factorise_fronts(int count, const Front *fronts, const int *in_parent, const int *target,
                      const int *changes, const double *entries, const double *leaks, Four *factor,
                      Four *kept, Four *stack, double *inverse)
{
    Factors all = {fronts, in_parent, target, changes, entries, leaks, factor, kept, inverse};
    factorise_front(&all, fronts + count - 1, stack);
}

static inline Four product(const Four *panel, const double *x, int depth)
{
    Four even = {0}, odd = depth % 2 ? panel[depth - 1] * x[depth - 1] : even;
    for (int k = 1; k < depth; k += 2) even += panel[k - 1] * x[k - 1], odd += panel[k] * x[k];
    return even + odd;
}

/* result = (L L^T)^-1 right_side. `x` is room for n + 1 numbers. */
void solve_fronts(int n, int count, const Front *fronts, const int *borders, const int *order,
                  const Four *factor, const double *inverse, double *x, const double *right_side,
                  double *result)
{
    for (int i = 0; i < n; i++) x[i] = right_side[order[i]];
    for (const Front *f = fronts; f < fronts + count; f++) {
        const int p = f->pivots, *border = borders + f->border_at;
        const Four *panel = factor + f->factor_at;
        double *own = x + f->first;
        for (int from = 0, j; from < p; from += 4, panel += j) {
            Four sum = product(panel, own, from);
            for (j = from; j < p && j < from + 4; j++)
                sum += panel[j] * (own[j] = (own[j] - sum[j % 4]) * inverse[f->first + j]);
        }
        for (int i = 0; i < f->border - 1; i += 4, panel += p) {
            Four sum = product(panel, own, p);
            for (int l = 0; l < 4; l++) x[border[i + l]] -= sum[l];
        }
    }
    x[n] = 0;
    for (int t = count - 1; t >= 0; t--) {
        const Front *f = fronts + t;
        const int p = f->pivots, *border = borders + f->border_at;
        double *own = x + f->first;
        Four sums[p + 1];
        for (int j = 0; j < p; j++) sums[j] = (Four){0};
        for (int I = panels(f->border - 1) - 1; I >= 0; I--) {
            const Four *panel = factor + f->factor_at + factor_panel(p, panels(p) + I);
            const int *rows = border + 4 * I;
            Four known = {x[rows[0]], x[rows[1]], x[rows[2]], x[rows[3]]};
            for (int j = p - 1; j >= 0; j--) sums[j] += panel[j] * known;
        }
        for (int I = panels(p) - 1; I >= 0; I--) {
            const Four *panel = factor + f->factor_at + triangle(I);
            Four known = {0};
            for (int j = (p < 4 * I + 4 ? p : 4 * I + 4) - 1; j >= 4 * I; j--) {
                Four sum = sums[j] + panel[j] * known;
                Four lane = {j % 4 == 0, j % 4 == 1, j % 4 == 2, j % 4 == 3};
                own[j] = (own[j] - (sum[0] + sum[1]) - (sum[2] + sum[3])) * inverse[f->first + j];
                known += own[j] * lane;
            }
            for (int j = 4 * I - 1; j >= 0; j--) sums[j] += panel[j] * known;
        }
    }
    for (int i = 0; i < n; i++) result[order[i]] = x[i];
}
