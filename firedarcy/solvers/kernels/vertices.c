/* The unknowns of the vertex space. A corner is a node with one of its facet's d vertices. */
#include <stdlib.h>

static int root(int *parent, int i)
{
    while (parent[i] != i) i = parent[i] = parent[parent[i]];
    return i;
}

/* Each cell joins the corners that its nodes have at each of its vertices, the most conductive
   cells first. It does not join two groups that both hold a cell `gap` levels above its own.

   Node i of a cell lies opposite its vertex i. A node's corners are in the order of the vertices.
   Writes the group of each of the n d corners, and returns the number of groups. */
int group_corners(int n, int d, int cells, int gap, const int *descending, const int *level,
                  const int *nodes, const int *vertices, int *group)
{
    int *parent = malloc(sizeof(int) * n * d), *peak = malloc(sizeof(int) * n * d), groups = 0;
    for (int i = 0; i < n * d; i++) parent[i] = i, peak[i] = group[i] = -1;
    for (int t = 0; t < cells; t++) {
        const int c = descending[t], *node = nodes + (d + 1L) * c, *vertex = vertices + (d + 1L) * c;
        for (int v = 0; v <= d; v++) {
            int roots[3], count = 0, best = -1, rank = 0;
            for (int i = 0; i <= d; i++) rank += vertex[i] < vertex[v];
            for (int i = 0; i <= d; i++) {
                if (i == v) continue;
                int r = roots[count++] = root(parent, d * node[i] + rank - (vertex[i] < vertex[v]));
                if (peak[r] < level[c]) peak[r] = level[c];
                if (best < 0 || peak[r] > peak[best] || (peak[r] == peak[best] && r < best)) best = r;
            }
            for (int i = 0; i < count; i++)
                if (peak[roots[i]] < level[c] + gap) parent[roots[i]] = best;
        }
    }
    for (int i = 0; i < n * d; i++) {
        int r = peak[i] < 0 ? i - i % d : root(parent, i); /* a node of no cell is one group */
        if (group[r] < 0) group[r] = groups++;
        group[i] = group[r];
    }
    free(parent), free(peak);
    return groups;
}
