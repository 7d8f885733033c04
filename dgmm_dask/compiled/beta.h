/* The sums of moments/beta.py, which has the formulas, in one sweep of the rows. */

typedef struct {
    int64_t k, m, d, order; /* m: columns of a component */
    const real *panels;     /* the k m columns, six at a time and feature by feature */
    const real *noise, *moment_weights;
} Parameters;

/* Take a component's projections p to their slopes, and add to its `sums`: B_0..B_L and the slope
 * by the noise. */
static inline void recur(const Parameters *at, int64_t j, int v, vec squares, vec counts, Line *p,
                         vec *restrict sums) {
    vec variance = squares * at->noise[j];
    for (int64_t r = 1; r < at->m; r++) variance += p[r][v] * p[r][v];
    vec before = {0}, last = counts, by_mean = {0}, by_variance = {0};
    sums[0] += last;
    for (real k = 1; k <= at->order; k++) {
        const real weight = k * at->moment_weights[(int)k - 1];
        by_mean += weight * last, by_variance += weight * (k - 1) * before;
        const vec next = p[0][v] * last + (k - 1) * variance * before;
        before = last, sums[(int)k] += last = next;
    }
    sums[at->order + 1] += by_variance * squares / 2;
    p[0][v] = by_mean;
    for (int64_t r = 1; r < at->m; r++) p[r][v] *= by_variance;
}

/* Take a block of rows to (row - centre) scales: as they lie, in `width` lines each, and turned.
 * Up to a vector past the last row is read, and meets a scale of zero. */
static __attribute__((noinline)) void take_in(const real *rows, int64_t d, const vec *centre,
                                              const vec *scales, int64_t width, Line *restrict own,
                                              Line *restrict y, vec *restrict squares) {
    for (int v = 0; v < VECTORS; v++, rows += LANES * d, own += LANES * width) {
        vec halves[2] = {0};
        for (int64_t c = 0; c * LANES < d; c++) {
            const real *from = rows + c * LANES;
            vec a[LANES], *to = *own + c;
            EACH(i, LANES) {
                *to = a[i] = (load(from) - centre[c]) * scales[c];
                from += d, to += VECTORS * width;
            }
            transpose(a);
            EACH(i, LANES) y[c * LANES + i][v] = a[i], halves[i % 2] += a[i] * a[i];
        }
        squares[v] = halves[0] + halves[1];
    }
}

/* Add those rows to six columns' `sums` (width, OUTPUTS), and meanwhile ask for the `next`. */
static __attribute__((noinline)) void pull_back(const Line *rows, int64_t width, const Line *slopes,
                                                Line *restrict sums, uintptr_t next) {
    for (int64_t c = 0; c < width; c++, sums += OUTPUTS) {
        Line out[OUTPUTS];
        EACH(o, OUTPUTS) EACH(v, VECTORS) out[o][v] = sums[o][v];
        const real *w = (const real *)slopes;
#pragma GCC unroll 1
        for (const Line *row = rows + c; w < (const real *)(slopes + 1); w++, row += width) {
            __builtin_prefetch((const void *)(next += sizeof *row), 0, 2);
            EACH(o, OUTPUTS) EACH(v, VECTORS) out[o][v] += (*row)[v] * w[o * BLOCK];
        }
        EACH(o, OUTPUTS) EACH(v, VECTORS) sums[o][v] = out[o][v];
    }
}

/* For the rows (y - centre) scales, add to `moments` (K, L + 2) and `columns` (K m, d), and write
 * the rows' `norms`. Work: 3 (d + BLOCK) + (K m + 7) (d / BLOCK + 2) + K (L + 2) lines. */
void beta(const Parameters *at, int64_t n, const real *rows, const real *centre, const real *scales,
          const real *counts, double *moments, double *columns, real *norms, Line *own) {
    const int64_t d = at->d, width = (d + BLOCK - 1) / BLOCK, size = at->k * (at->order + 2);
    const int64_t count = at->k * at->m, padded = (count + OUTPUTS - 1) / OUTPUTS * OUTPUTS;
    Line *y = own + BLOCK * width, *spare = y + BLOCK * width;
    Line *units = spare + BLOCK * width + 1, *p = units + 2 * width, *pulled = p + padded;
    vec *sums = pulled[padded * width];
    memset(own, 0, (char *)(sums + size) - (char *)own);
    memcpy(units, centre, d * sizeof *centre), memcpy(units + width, scales, d * sizeof *scales);
    for (int64_t first = 0; first < n; first += BLOCK) {
        const int64_t present = least(BLOCK, n - first);
        const real *block = rows + first * d;
        Line squares, weights = {0};
        for (int64_t i = 0; i < present; i++) ((real *)weights)[i] = counts ? counts[first + i] : 1;
        if ((n - first - BLOCK) * d < LANES) { /* too near the end to read past */
            for (int64_t i = 0; i < BLOCK; i++)
                memcpy((real *)spare + i * d, block + least(i, present - 1) * d, d * sizeof *rows);
            block = (const real *)spare;
        }
        take_in(block, d, *units, units[width], width, own, y, squares);
        memcpy(norms + first, squares, present * sizeof *norms);
        for (int64_t o = 0; o < count; o += OUTPUTS)
            project(at->panels + o * d, d, count - o, y, p + o);
        for (int64_t j = 0; j < at->k; j++) EACH(v, VECTORS)
            recur(at, j, v, squares[v], weights[v], p + j * at->m, sums + j * (at->order + 2));
        for (int64_t o = 0; o < count; o += OUTPUTS)
            pull_back(own, width, p + o, pulled + o * width, (uintptr_t)(rows + (first + present) * d));
        if ((first + BLOCK) % (4 * BATCH) && first + BLOCK < n) continue;
        for (int64_t i = 0; i < size; i++) moments[i] += total(sums[i]);
        for (int64_t o = 0; o < count; o++)
            for (int64_t c = 0; c < d; c++)
                columns[o * d + c] += ((real *)pulled[(o - o % OUTPUTS) * width +
                                                      c / BLOCK * OUTPUTS + o % OUTPUTS])[c % BLOCK];
        memset(pulled, 0, (char *)(sums + size) - (char *)pulled);
    }
}
