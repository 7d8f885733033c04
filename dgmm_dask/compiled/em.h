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

/* The squared length of z = L^-1 (y - mu), and z itself if there is a place for it.
 *
 * The map holds, for each six outputs, their shifts and then their columns of L^-1 up to the
 * diagonal; the first six are padded at the top. Inlined, this would lose its registers. */
static __attribute__((noinline)) void whiten_full(const real *restrict w, int64_t d, const Line *y,
                                                  vec *restrict squares, Line *z) {
    EACH(v, VECTORS) squares[v] = (vec){0};
    for (int64_t end = (d - 1) % OUTPUTS + 1; end <= d; end += OUTPUTS) {
        Line out[OUTPUTS];
        EACH(o, OUTPUTS) EACH(v, VECTORS) out[o][v] = w[o] - (vec){0};
        const Line *feature = y;
        do {
            w += OUTPUTS;
            EACH(o, OUTPUTS) EACH(v, VECTORS) out[o][v] += (*feature)[v] * w[o];
        } while (++feature < y + end);
        w += OUTPUTS;
        EACH(o, OUTPUTS) EACH(v, VECTORS) squares[v] += out[o][v] * out[o][v];
        if (z) EACH(o, OUTPUTS) EACH(v, VECTORS) z[end - OUTPUTS + o][v] = out[o][v];
    }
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

/* The squared Mahalanobis distance from component j, and z if there is a place for it; with axes
 * there must be. A low-rank map holds each mean and 1 / sigma, and then the axes. Its z is
 * (y - mu) / sigma, followed by that along the axes. Five lines around z may be written over. */
static inline void whiten(const Model *m, int64_t j, const Line *y, vec *squares, Line *z) {
    const real *w = m->maps + j * m->size;
    if (m->rank < 0) return whiten_full(w, m->d, y, squares, z);
    Line sum = {0};
#pragma GCC unroll 4
    for (int64_t c = 0; c < m->d; c++, w += 2) EACH(v, VECTORS) {
        const vec out = (y[c][v] - w[0]) * w[1];
        sum[v] += out * out;
        if (z) z[c][v] = out;
    }
    EACH(v, VECTORS) squares[v] = sum[v];
    if (m->rank) along_axes(w, m->d, m->rank, squares, z);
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

/* The E-step: the i-th group of rows has the i-th list of candidates. Work: two heights, the
 * longest list, and with categories K more.
 *
 * Each row's label, its distance from that component and its log-density go to the row's own place.
 * The responsibilities that reach their component's cutoff are listed with their rows and
 * components. Returns how many there are. If that is `room` or more, the list is incomplete.
 * Without `cutoffs` none is listed, and without `log_densities` those are spared too. */
int64_t posterior(const Model *m, const real *rows, const Categories *categories,
                  const Sets *groups, const Sets *lists, const real *cutoffs, int32_t *labels,
                  real *log_densities, real *distances, int64_t room, int32_t *pair_components,
                  int32_t *pair_rows, real *values, Line *y) {
    Line *z = m->rank > 0 ? y + m->d : 0, *joint = y + m->d + height_of(m);
    int64_t listed = 0;
    for (int64_t g = 0; g < groups->count; g++) {
        const int32_t *list = lists->members + lists->starts[g];
        const int64_t length = lists->starts[g + 1] - lists->starts[g];
        for (int64_t at = groups->starts[g]; at < groups->starts[g + 1]; at += BLOCK) {
            const int64_t n = least(BLOCK, groups->starts[g + 1] - at);
            const int32_t *members = groups->members + at;
            Line peak, distance, label = {0}, odds = {0}, left = {0};
            EACH(v, VECTORS) peak[v] = -(distance[v] = (vec){0} + (real)INFINITY);
            fetch(rows, m->d, members + n, least(BLOCK, groups->starts[g + 1] - at - n));
            turn(rows, m->d, members, n, y);
            if (categories->m)
                start_at_categories(categories, members, n, list, length, joint,
                                    (real *)(joint + length));
            for (int64_t c = 0; c < length; c++) {
                Line squares;
                whiten(m, list[c], y, squares, z);
                EACH(v, VECTORS) {
                    const real *tail = m->tails ? m->tails + 2 * list[c] : 0;
                    const vec fall =
                        tail ? tail[0] * logarithm_1p(squares[v] * tail[1]) : squares[v] / 2;
                    if (categories->m) joint[c][v] += m->peaks[list[c]] - fall;
                    else joint[c][v] = m->peaks[list[c]] - fall;
                    const ivec better = joint[c][v] > peak[v];
                    peak[v] = chosen(better, joint[c][v], peak[v]);
                    distance[v] = chosen(better, squares[v], distance[v]);
                    label[v] = chosen(better, (vec){0} + (real)list[c], label[v]);
                }
            }
            for (int64_t i = 0; i < n; i++) {
                labels[members[i]] = ((real *)label)[i];
                distances[members[i]] = ((real *)distance)[i];
            }
            if (!log_densities) continue;
            for (int64_t c = 0; c < length; c++)
                EACH(v, VECTORS) odds[v] += joint[c][v] = exponential(joint[c][v] - peak[v]);
            for (int64_t i = 0; i < n; i++)
                log_densities[members[i]] = ((real *)peak)[i] + log(((real *)odds)[i]);
            if (!cutoffs) continue;
            for (int64_t c = 0; c < length; c++) EACH(v, VECTORS) {
                const ivec kept = (joint[c][v] >= odds[v] * cutoffs[list[c]]) | (joint[c][v] >= 1);
                left[v] += joint[c][v] = chosen(kept, joint[c][v], (vec){0});
            }
            for (int64_t c = 0; c < length; c++) {
                if (total(joint[c][0] + joint[c][1]) == 0) continue;
                EACH(v, VECTORS) joint[c][v] /= left[v];
                const real *value = (real *)joint[c];
                if (listed + n > room) {
                    for (int64_t i = 0; i < n; i++) listed += value[i] > 0;
                    listed = listed < room ? room : listed;
                    continue;
                }
                for (int64_t i = 0; i < n; i++) { /* with no branch to guess wrong */
                    pair_components[listed] = list[c], pair_rows[listed] = members[i];
                    values[listed] = value[i], listed += value[i] > 0;
                }
            }
        }
    }
    return listed;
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
