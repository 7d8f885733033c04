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
    for (int k = 1; k <= at->order; k++) {
        const real weight = k * at->moment_weights[k - 1], less = k - 1;
        const vec next = p[0][v] * last + less * variance * before;
        by_mean += weight * last, by_variance += weight * less * before;
        before = last, last = next;
        sums[k] += next;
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

/* Where each of `beta`'s arrays starts in its work, in lines. A row as it lies takes `width`. */
typedef struct {
    int64_t width, y, spare, units, p, pulled, sums, end;
} Layout;

static inline Layout layout_of(const Parameters *at) {
    const int64_t width = (at->d + BLOCK - 1) / BLOCK;
    const int64_t padded = (at->k * at->m + OUTPUTS - 1) / OUTPUTS * OUTPUTS;
    Layout to = {.width = width, .y = BLOCK * width, .spare = 2 * BLOCK * width};
    to.units = to.spare + BLOCK * width + 1, to.p = to.units + 2 * width;
    to.pulled = to.p + padded, to.sums = to.pulled + padded * width;
    to.end = to.sums + at->k * (at->order + 2);
    return to;
}

int beta_work(const Parameters *at) { return layout_of(at).end; }

/* For the rows (y - centre) scales, add to `moments` (K, L + 2) and `columns` (K m, d), and write
 * the rows' square `norms`. */
void beta(const Parameters *at, int64_t n, const real *rows, const real *centre, const real *scales,
          const real *counts, double *moments, double *columns, real *norms, Line *own) {
    const Layout to = layout_of(at);
    const int64_t d = at->d, width = to.width, count = at->k * at->m;
    Line *y = own + to.y, *spare = own + to.spare, *units = own + to.units;
    Line *p = own + to.p, *pulled = own + to.pulled;
    vec *sums = own[to.sums];
    memset(own, 0, to.end * sizeof *own);
    memcpy(units, centre, d * sizeof *centre), memcpy(units + width, scales, d * sizeof *scales);
    for (int64_t first = 0; first < n; first += BLOCK) {
        const int64_t present = least(BLOCK, n - first);
        const real *block = rows + first * d;
        const uintptr_t next = (uintptr_t)(block + present * d);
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
            pull_back(own, width, p + o, pulled + o * width, next);
        if ((first + BLOCK) % (4 * BATCH) && first + BLOCK < n) continue;
        /* Now and then the sums move to double precision. */
        for (int64_t i = 0; i < at->k * (at->order + 2); i++) moments[i] += total(sums[i]);
        for (int64_t o = 0; o < count; o++) {
            const Line *column = pulled + o / OUTPUTS * OUTPUTS * width + o % OUTPUTS;
            for (int64_t c = 0; c < d; c++)
                columns[o * d + c] += ((const real *)column[c / BLOCK * OUTPUTS])[c % BLOCK];
        }
        memset(pulled, 0, (to.end - to.pulled) * sizeof *own);
    }
}
