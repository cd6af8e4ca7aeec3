/* Nested dissection by coordinates, and the structure of the Cholesky factor that it gives. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { LEAF = 10, SAMPLES = 255 };

/* A front eliminates the rows `first` to `first + pivots` of the new order, after its children have
   eliminated those from `begin` on. Its border lists the later rows that they touch, and the ground.
   The fields that end in _at are offsets into shared arrays. */
typedef struct {
    int begin, first, pivots, child[2], border, border_at, entries, entries_at, factor_at, kept_at;
} Front;

/* Dense blocks are stored in panels of four rows, column after column. Sizes count such columns. */
static inline int panels(int rows) { return (rows + 3) / 4; }
static inline long triangle(long panel) { return 2 * panel * (panel + 1); }
static inline long factor_panel(int pivots, long panel)
{
    long square = panels(pivots);
    return panel < square ? triangle(panel) : triangle(square - 1) + (panel - square + 1) * pivots;
}

typedef struct { int n, axes, count, *order, *spare; const double *key, *reach; Front *fronts; } Cuts;

static double median(const double *key, const int *rows, int count)
{
    double sample[SAMPLES];
    int size = (int)fmin(sqrt(count) + 2, SAMPLES - 1) | 1;
    for (unsigned i = 0, j; i < (unsigned)size; i++) {
        double value = key[rows[(i * 2654435769u * 1ULL * count) >> 32]]; /* by the golden ratio */
        for (j = i; j && sample[j - 1] > value; j--) sample[j] = sample[j - 1];
        sample[j] = value;
    }
    return sample[(size - 1) / 2];
}

/* The rows whose key is above a level are one half. Those that reach it separate the other half. */
static int cut(Cuts *c, int begin, int end)
{
    int *rows = c->order + begin, count = end - begin, low = 0, high = 0;
    double best = 0, level = 0;
    const double *key = 0, *reach = 0;
    for (long axis = 0; axis < c->axes && count > LEAF; axis++) {
        const double *k = c->key + axis * c->n, *r = c->reach + axis * c->n;
        double middle = median(k, rows, count);
        int below = 0, above = 0;
        for (int i = 0; i < count; i++) below += r[rows[i]] <= middle, above += k[rows[i]] > middle;
        double merit = (below + 0.1) * above / (count - below - above + 0.1);
        if (merit > best && above < count)
            best = merit, key = k, reach = r, level = middle, low = below, high = above;
    }
    Front front = {begin, begin + low + high, count - low - high, {-1, -1}};
    if (key) {
        int *a = c->spare, *b = a + low, *separator = b + high;
        for (int i = 0; i < count; i++) {
            int row = rows[i], below = reach[row] <= level, above = key[row] > level;
            *(below ? a : above ? b : separator) = row;
            a += below, b += above, separator += 1 - below - above;
        }
        memcpy(rows, c->spare, count * sizeof(int));
        if (low) front.child[0] = cut(c, begin, begin + low);
        front.child[1] = cut(c, begin + low, front.first);
    }
    c->fronts[c->count] = front;
    return c->count++;
}

/* `key` has a coordinate of each row along each axis. Returns the number of fronts, at most 2n. */
int dissect(int n, const int *start, const int *column, int axes, const double *key, int *order,
            Front *fronts)
{
    double *reach = malloc(sizeof(double) * n * axes);
    for (long at = 0; at < (long)n * axes; at += n)
        for (int i = 0; i < n; i++) {
            double most = key[at + i];
            for (int p = start[i]; p < start[i + 1]; p++) most = fmax(most, key[at + column[p]]);
            reach[at + i] = most;
        }
    for (int i = 0; i < n; i++) order[i] = i;
    Cuts cuts = {n, axes, 0, order, malloc(n * sizeof(int)), key, reach, fronts};
    cut(&cuts, 0, n);
    free(reach), free(cuts.spare);
    return cuts.count;
}

/* The union of two ascending lists that end in n, from the value `least` on. */
static int unite(const int *a, const int *b, int least, int n, int *result)
{
    int count = 0, value;
    while (*a < least) a++;
    while (*b < least) b++;
    do {
        result[count++] = value = *a < *b ? *a : *b;
        a += *a == value, b += *b == value;
    } while (value < n);
    return count;
}

/* Fill in the borders, padded to whole panels with the ground, whose number is n.

   in_parent: the row of the parent's front for each row of a border.
   source, target: for each entry below the diagonal, its place in the matrix and in its front.
   Returns 0 if the borders need more than `room`, or a front has more than `widest` rows. */
int find_borders(int n, const int *start, const int *column, const int *order, int count,
                 Front *fronts, int room, int widest, int *borders, int *in_parent, int *source,
                 int *target)
{
    int *place = malloc(sizeof(int) * 4 * (n + 1L)), used = 0, entries = 0, t;
    int *local = place + n + 1, *own = local + n + 1, *inherited = own + n + 1;
    for (int i = 0; i < n; i++) place[order[i]] = i;
    for (t = 0; t < count; t++) {
        Front *f = fronts + t;
        int end = f->first + f->pivots, size = 1, *border = borders + used;
        const int *of_child[2];
        if (f->pivots > widest) break;
        own[0] = n, f->entries_at = entries, f->border_at = used;
        for (int j = f->first; j < end; j++)
            for (int p = start[order[j]]; p < start[order[j] + 1]; p++) {
                int i = place[column[p]], k = 0;
                if (i < end) continue;
                while (own[k] < i) k++;
                if (own[k] == i) continue;
                for (int l = size++; l > k; l--) own[l] = own[l - 1];
                own[k] = i;
            }
        for (int k = 0; k < 2; k++)
            of_child[k] = f->child[k] < 0 ? &n : borders + fronts[f->child[k]].border_at;
        size += unite(of_child[0], of_child[1], end, n, inherited);
        if (size + 3 > room - used || size + f->pivots > widest) break;
        f->border = unite(own, inherited, end, n, border);
        for (used += f->border; used % 4; used++) borders[used] = n;

        for (int j = 0; j < f->pivots; j++) local[f->first + j] = j;
        for (int i = 0; i < f->border; i++) local[border[i]] = 4 * panels(f->pivots) + i;
        for (int k = 0; k < 2; k++)
            for (int i = 0; f->child[k] >= 0 && i < fronts[f->child[k]].border; i++)
                in_parent[fronts[f->child[k]].border_at + i] = local[of_child[k][i]];
        for (int j = f->first; j < end; j++)
            for (int p = start[order[j]]; p < start[order[j] + 1]; p++) {
                if (place[column[p]] <= j) continue;
                int i = local[place[column[p]]];
                target[entries] = 4 * (factor_panel(f->pivots, i / 4) + j - f->first) + i % 4;
                source[entries++] = p;
            }
        f->entries = entries - f->entries_at;
    }
    free(place);
    return t == count;
}

/* Give each front its place in the factor. A front's update is kept where the size of its subtree
   passes a power of 16. `sizes` gets those of the factor, the kept updates and the stack, and the
   number of multiplications. */
void lay_out(int count, Front *fronts, double *sizes)
{
    double *stack = malloc(count * sizeof(double));
    for (int t = 0; t < count; t++) {
        Front *f = fronts + t;
        double p = f->pivots, b = f->border, deepest = 0;
        f->factor_at = fmin(sizes[0], 2e9), f->kept_at = -1;
        sizes[0] += factor_panel(f->pivots, panels(f->pivots) + panels(f->border));
        sizes[3] += p * (p * p / 3 + p * b + b * b) / 2;
        for (int k = 0; k < 2; k++) {
            if (f->child[k] < 0) continue;
            Front *child = fronts + f->child[k];
            int rows = f->first + f->pivots - f->begin;
            int fewer = child->first + child->pivots - child->begin;
            if (rows >= 256 && ilogb(rows) / 4 > ilogb(fewer) / 4)
                child->kept_at = fmin(sizes[1], 2e9), sizes[1] += triangle(panels(child->border));
            deepest = fmax(deepest, stack[f->child[k]]);
        }
        sizes[2] = stack[t] = deepest + triangle(panels(f->border));
    }
    free(stack);
}
