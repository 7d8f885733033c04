/* EM's E-step and its sums, over only those pairs of a row and a component that matter.
 *
 * At these sizes BLAS has no fast triangular product, and NumPy spends longer on the posterior than
 * on the distances. The caller is likelihood/backends/kernel.py. */

typedef struct {
    int64_t k, d, rank, size; /* rank: negative for full covariances; size: of one map */
    const real *maps, *peaks; /* peaks: the log-joint at each mean */
    const real *tails;        /* if any, each a and b: it falls by a log(1 + b distance) */
} Model;

/* Each row's m codes, and for each code a row of `width` log-shares, one for each component. */
typedef struct {
    int64_t m;
    const int32_t *codes;
    int64_t width;
    const real *log_shares;
} Categories;

/* Start the log-joints of the components in `list` at the log-probabilities of some rows' codes.
 * A row's are summed for all components at once, in `sums`. */
static inline void start_at_categories(const Categories *g, const int32_t *members, int64_t n,
                                       const int32_t *list, int64_t length, Line *restrict joint,
                                       real *restrict sums) {
    for (int64_t i = 0; i < BLOCK; i++) {
        const int32_t *codes = g->codes + g->m * members[least(i, n - 1)];
        for (int64_t at = 0; at < g->width; at += LANES) {
            vec sum = {0};
            for (int64_t c = 0; c < g->m; c++) sum += load(g->log_shares + codes[c] * g->width + at);
            store(sums + at, sum);
        }
        for (int64_t c = 0; c < length; c++) ((real *)joint[c])[i] = sums[list[c]];
    }
}

/* Add the weights of each component's rows to its row of `table`, at their m codes. */
void tally(int64_t m, const int32_t *codes, const Sets *own, const real *weights, int64_t width,
           real *restrict table) {
    for (int64_t j = 0; j < own->count; j++, table += width)
        for (int64_t at = own->starts[j]; at < own->starts[j + 1]; at++)
            for (int64_t c = 0; c < m; c++) table[codes[m * own->members[at] + c]] += weights[at];
}

/* One panel of L^-1: `count` outputs, which take the first `before` features whole and then a
 * triangle. Returns where the next panel begins. */
static inline __attribute__((always_inline)) const real *
whiten_panel(const real *restrict w, const int count, int64_t before, const Line *y,
             vec *restrict squares, Line *z) {
    Line out[OUTPUTS];
    EACH(o, count) EACH(v, VECTORS) out[o][v] = w[o] - (vec){0};
    w += count;
    for (const Line *end = y + before; y < end; y++, w += count)
        EACH(o, count) EACH(v, VECTORS) out[o][v] += (*y)[v] * w[o];
    EACH(c, count) {
        EACH(o, count) if (o >= c) EACH(v, VECTORS) out[o][v] += y[c][v] * w[o];
        w += count;
    }
    EACH(v, VECTORS) {
        vec sum = squares[v];
        EACH(o, count) sum += out[o][v] * out[o][v];
        squares[v] = held(sum);
    }
    if (z) EACH(o, count) EACH(v, VECTORS) z[before + o][v] = out[o][v];
    return w;
}

/* The squared length of z = L^-1 (y - mu), and z itself if there is a place for it.
 *
 * The map holds, for each six outputs, their shifts and then their columns of L^-1 up to the
 * diagonal. The first panel may have fewer. Inlined, this would lose its registers. */
static __attribute__((noinline)) void whiten_full(const real *restrict w, int64_t d, const Line *y,
                                                  vec *restrict squares, Line *z) {
    const int first = (d - 1) % OUTPUTS + 1;
    EACH(v, VECTORS) squares[v] = (vec){0};
    /* Unrolled, this is a switch with a panel for each size. */
    EACH(i, OUTPUTS) if (first == i + 1) w = whiten_panel(w, i + 1, 0, y, squares, z);
    for (int64_t before = first; before < d; before += OUTPUTS)
        w = whiten_panel(w, OUTPUTS, before, y, squares, z);
}

/* Append to x, of d lines, its coordinates along some axes, and mend `squares` for their variances.
 *
 * The map holds, for each six axes, their entries feature by feature and then 1 / variance - 1. */
static inline void along_axes(const real *w, int64_t d, int64_t rank, vec *squares, Line *x) {
    for (Line *z = x + d; z < x + d + rank; z += OUTPUTS, w += (d + 1) * OUTPUTS) {
        const int64_t count = least(x + d + rank - z, OUTPUTS);
        project(w, d, count, x, z);
        for (int64_t o = 0; o < count; o++)
            EACH(v, VECTORS) squares[v] += z[o][v] * z[o][v] * w[d * OUTPUTS + o];
    }
}

static inline __attribute__((always_inline)) void add_square(const real *w, int64_t c,
                                                             const Line *y, vec *sum, Line *z) {
    EACH(v, VECTORS) {
        const vec out = (y[c][v] - w[2 * c]) * w[2 * c + 1];
        sum[v] += out * out;
        if (z) z[c][v] = out;
    }
}

/* The squared Mahalanobis distance from component j, and z if there is a place for it; with axes
 * there must be. A low-rank map holds each mean and 1 / sigma, and then the axes. Its z is
 * (y - mu) / sigma, followed by that along the axes. Five lines past z may be written over. */
static inline void whiten(const Model *m, int64_t j, const Line *y, vec *squares, Line *z) {
    const real *w = m->maps + j * m->size;
    if (m->rank < 0) return whiten_full(w, m->d, y, squares, z);
    Line even = {0}, odd = {0}; /* with one sum, each addition would wait for the last */
    int64_t c = 0;
#pragma GCC unroll 2
    for (; c + 1 < m->d; c += 2) add_square(w, c, y, even, z), add_square(w, c + 1, y, odd, z);
    if (c < m->d) add_square(w, c, y, even, z);
    EACH(v, VECTORS) squares[v] = even[v] + odd[v];
    if (m->rank) along_axes(w + 2 * m->d, m->d, m->rank, squares, z);
}

/* The lines that z takes, with room to be written over. */
static inline int64_t height_of(const Model *m) {
    return m->d + (m->rank > 0 ? m->rank : 0) + OUTPUTS;
}

/* The distance of each component from each of its rows. Work: two heights. */
void distances(const Model *m, const real *rows, const Sets *own, real *out, Line *y) {
    for (int64_t j = 0; j < m->k; j++)
        for (int64_t at = own->starts[j]; at < own->starts[j + 1]; at += BLOCK) {
            const int64_t n = least(BLOCK, own->starts[j + 1] - at);
            Line squares;
            turn(rows, m->d, own->members + at, n, y);
            whiten(m, j, y, squares, m->rank > 0 ? y + m->d : 0);
            memcpy(out + at, squares, n * sizeof *out);
        }
}

/* For each row of a block: its most probable component, that one's log-joint, and its distance. */
typedef struct {
    Line label, peak, distance;
} Best;

/* Turn the `distances` from the components in `list` into log-joints, which are added to `joint`
 * if that was `begun`. */
static inline Best log_joints(const Model *m, const int32_t *list, int64_t length, int begun,
                              const Line *restrict distances, Line *restrict joint) {
    Best best = {0};
    EACH(v, VECTORS) best.peak[v] -= (real)INFINITY, best.distance[v] += (real)INFINITY;
    for (int64_t c = 0; c < length; c++) {
        const real *tail = m->tails ? m->tails + 2 * list[c] : 0;
        const real top = m->peaks[list[c]], label = list[c];
        EACH(v, VECTORS) {
            const vec squares = distances[c][v];
            vec own = top - (tail ? tail[0] * logarithm_1p(squares * tail[1]) : squares / 2);
            if (begun) own += joint[c][v];
            const ivec better = own > best.peak[v];
            joint[c][v] = own;
            best.peak[v] = chosen(better, own, best.peak[v]);
            best.distance[v] = chosen(better, squares, best.distance[v]);
            best.label[v] = chosen(better, label - (vec){0}, best.label[v]);
        }
    }
    return best;
}

/* By how much each row's most probable component leads the next in log-joint. */
static inline void lead(const Best *best, const int32_t *list, int64_t length, const Line *joint,
                        vec *margins) {
    EACH(v, VECTORS) {
        vec next = (vec){0} - (real)INFINITY;
        for (int64_t c = 0; c < length; c++) {
            const ivec better = (joint[c][v] > next) & (best->label[v] != (real)list[c]);
            next = chosen(better, joint[c][v], next);
        }
        margins[v] = best->peak[v] - next;
    }
}

/* Pairs of a component and a row, each with a responsibility. */
typedef struct {
    int64_t room;
    int32_t *components, *rows;
    real *values;
} Pairs;

/* After the `listed` ones, list the responsibilities that reach their component's cutoff, and each
 * row's largest. The n rows have the `odds` against that one, which add up to `totals`. Returns the
 * new count, which goes on past the room. */
static inline int64_t list_pairs(Pairs pairs, int64_t listed, const real *cutoffs,
                                 const int32_t *list, int64_t length, const int32_t *members,
                                 int64_t n, const vec *totals, Line *restrict odds) {
    Line left = {0};
    for (int64_t c = 0; c < length; c++) EACH(v, VECTORS) {
        const ivec kept = (odds[c][v] >= totals[v] * cutoffs[list[c]]) | (odds[c][v] >= 1);
        odds[c][v] = chosen(kept, odds[c][v], (vec){0});
        left[v] += odds[c][v];
    }
    for (int64_t c = 0; c < length; c++) {
        uint64_t kept = 0;
        EACH(v, VECTORS) kept |= bits(odds[c][v] > 0) << v * LANES;
        for (kept &= ((uint64_t)1 << n) - 1; kept; kept &= kept - 1, listed++) {
            const int i = __builtin_ctzll(kept);
            if (listed >= pairs.room) continue;
            pairs.components[listed] = list[c], pairs.rows[listed] = members[i];
            pairs.values[listed] = ((real *)odds[c])[i] / ((real *)left)[i];
        }
    }
    return listed;
}

/* The E-step: the i-th group of rows has the i-th list of candidates. Work: two heights,
 * and 3 K.
 *
 * Each row's label and its distance from that component go to the row's own place, and so do its
 * log-density and its margin if there is one for them. Returns the number of `pairs`, of which only
 * those that have room are listed. Without `cutoffs` there are none. */
int64_t posterior(const Model *m, const real *rows, const Categories *categories,
                  const Sets *groups, const Sets *lists, const real *cutoffs, int32_t *labels,
                  real *distances, real *log_densities, real *margins, const Pairs *pairs,
                  Line *y) {
    Line *z = m->rank > 0 ? y + m->d : 0, *squares = y + m->d + height_of(m);
    int64_t listed = 0;
    for (int64_t g = 0; g < groups->count; g++) {
        const int32_t *list = lists->members + lists->starts[g];
        const int64_t length = lists->starts[g + 1] - lists->starts[g];
        Line *joint = squares + length;
        for (int64_t at = groups->starts[g]; at < groups->starts[g + 1]; at += BLOCK) {
            const int64_t n = least(BLOCK, groups->starts[g + 1] - at);
            const int32_t *members = groups->members + at;
            fetch(rows, m->d, members + n, least(BLOCK, groups->starts[g + 1] - at - n));
            turn(rows, m->d, members, n, y);
            if (categories->m)
                start_at_categories(categories, members, n, list, length, joint,
                                    (real *)(joint + length));
            for (int64_t c = 0; c < length; c++) whiten(m, list[c], y, squares[c], z);
            const Best best = log_joints(m, list, length, categories->m > 0, squares, joint);
            for (int64_t i = 0; i < n; i++) {
                labels[members[i]] = ((real *)best.label)[i];
                distances[members[i]] = ((real *)best.distance)[i];
            }
            if (margins) {
                Line own;
                lead(&best, list, length, joint, own);
                for (int64_t i = 0; i < n; i++) margins[members[i]] = ((real *)own)[i];
            }
            if (!log_densities) continue;
            Line totals = {0}, logs;
            for (int64_t c = 0; c < length; c++) EACH(v, VECTORS) {
                joint[c][v] = exponential(joint[c][v] - best.peak[v]);
                totals[v] += joint[c][v];
            }
            EACH(v, VECTORS) logs[v] = best.peak[v] + logarithm_1p(totals[v] - 1);
            for (int64_t i = 0; i < n; i++) log_densities[members[i]] = ((real *)logs)[i];
            if (cutoffs)
                listed = list_pairs(*pairs, listed, cutoffs, list, length, members, n, totals, joint);
        }
    }
    return listed;
}

/* A stable counting sort of as many pairs as there is room for, by their K components. `starts`
 * gets where each one's `rows` and `values` begin. Work: `counts` (K, STREAMS), which are zero.
 *
 * Neighbouring pairs share a counter, and would wait for it. So several stretches go at once. */
void by_component(const Pairs *pairs, int64_t k, int32_t *restrict starts, int32_t *restrict rows,
                  real *restrict values, int32_t (*restrict counts)[STREAMS]) {
    const Pairs p = *pairs;
    const int64_t stretch = (p.room + STREAMS - 1) / STREAMS;
    for (int64_t i = 0; i < stretch; i++)
        EACH(s, STREAMS) if (s * stretch + i < p.room) counts[p.components[s * stretch + i]][s]++;
    for (int64_t j = 0, before = starts[0] = 0; j < k; starts[++j] = before)
        EACH(s, STREAMS) {
            before += counts[j][s];
            counts[j][s] = before - counts[j][s];
        }
    for (int64_t i = 0; i < stretch; i++) EACH(s, STREAMS) {
        const int64_t from = s * stretch + i;
        if (from >= p.room) continue;
        const int32_t to = counts[p.components[from]][s]++;
        rows[to] = p.rows[from], values[to] = p.values[from];
    }
}

/* The moments: add each component's weighted sums of z to `firsts`, and `size` of those of
 * z z^T to `seconds`. If `triangle`, they are the lower triangle of the first d rows; else their
 * diagonal, and then the rows of the axes. Any `along` (rank, pairs) gets z along the axes.
 * Work: 1 + BATCH / BLOCK heights. */
void moments(const Model *m, const real *rows, const Sets *own, const real *weights,
             int64_t triangle, int64_t size, double *firsts, double *seconds, real *along,
             Line *y) {
    const int64_t d = m->d, height = height_of(m), length = height - OUTPUTS;
    Line *z = y + height;
    memset(z, 0, BATCH / BLOCK * height * sizeof *z);
    for (int64_t j = 0; j < m->k; j++, firsts += d, seconds += size)
        for (int64_t at = own->starts[j], end = own->starts[j + 1]; at < end;) {
            Line roots[BATCH / BLOCK] = {0}, squares;
            int64_t blocks = 0;
            for (; at < end && blocks < BATCH / BLOCK; at += BLOCK, blocks++) {
                const int64_t n = least(BLOCK, end - at);
                fetch(rows, d, own->members + at + n, least(BLOCK, end - at - n));
                turn(rows, d, own->members + at, n, y);
                whiten(m, j, y, squares, z + blocks * height);
                for (int64_t r = 0; along && r < m->rank; r++)
                    memcpy(along + r * own->starts[m->k] + at, z[blocks * height + d + r],
                           n * sizeof *along);
                for (int64_t i = 0; i < n; i++) ((real *)roots[blocks])[i] = sqrt(weights[at + i]);
            }
            for (int64_t a = 0; a < length; a++) {
                vec first = {0}, second = {0};
                for (int64_t b = 0; b < blocks; b++) EACH(v, VECTORS) {
                    const vec weighted = z[b * height + a][v] *= roots[b][v];
                    first += weighted * roots[b][v], second += weighted * weighted;
                }
                if (a < d) firsts[a] += total(first);
                if (!triangle && a < d) seconds[a] += total(second);
            }
            if (triangle) add_products(z, 0, d, d, height, blocks, seconds);
            else add_products(z, d, length, d, height, blocks, seconds + d);
        }
}
