/* Single sweeps of rows (n, d), of which NumPy would make several. The caller is rows.py. */

/* Ask for as many values as a row has, 8 kB farther on. */
static inline void fetch_ahead(const real *row, int64_t d) {
    for (uintptr_t at = (uintptr_t)row; at < (uintptr_t)(row + d); at += 64)
        __builtin_prefetch((const void *)(at + 8192), 0, 2);
}

/* out = (values - centre) scales, which both repeat after a `period`. The values are in single
 * precision if `from_single`, and out is if `to_single`. */
void standardise(int64_t size, int64_t period, int64_t from_single, const void *values,
                 const real *centre, const real *scales, int64_t to_single, void *restrict out) {
#define STANDARDISE(From, To) \
    for (int64_t at = 0; at < size; at += period) { \
        const From *from = (const From *)values + at; \
        for (int64_t c = 0; c < least(period, size - at); c++) \
            ((To *)out)[at + c] = (from[c] - centre[c]) * scales[c]; \
    }
    if (from_single && to_single) STANDARDISE(float, float)
    else if (from_single) STANDARDISE(float, double)
    else if (to_single) STANDARDISE(double, float)
    else STANDARDISE(double, double)
}

/* SplitMix64 of each index, as a number in [0, 1). */
void hashes(int64_t n, const uint64_t *index, const uint64_t *offset, double *restrict out) {
    for (int64_t i = 0; i < n; i++) {
        uint64_t bits = index[i] * 0x9E3779B97F4A7C15 + *offset;
        bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9;
        bits = (bits ^ bits >> 27) * 0x94D049BB133111EB;
        out[i] = (int64_t)((bits ^ bits >> 31) >> 11) * 0x1p-53;
    }
}

/* The line through m points, whose `knots` rise, at each of the values. It is level beyond them.
 * Each block of values walks up the segments together, which beats bisection if most are low. */
void interpolate(int64_t n, const real *values, int64_t m, const real *knots, const real *heights,
                 const real *slopes, real *restrict out) {
    for (int64_t at = 0; at < n; at += BLOCK) {
        Line x, y;
        EACH(v, VECTORS) {
            x[v] = load_some(values + at + v * LANES, n - at - v * LANES);
            x[v] = chosen(x[v] > knots[m - 1], knots[m - 1] - (vec){0}, x[v]);
            y[v] = chosen(x[v] == x[v], heights[0] - (vec){0}, x[v]);
        }
        for (int64_t k = 0; k < m; k++) {
            ivec any = {0};
            EACH(v, VECTORS) {
                const ivec past = x[v] >= knots[k];
                y[v] = chosen(past, heights[k] + slopes[k] * (x[v] - knots[k]), y[v]);
                any |= past;
            }
            if (!bits(any)) break;
        }
        EACH(v, VECTORS) store_some(out + at + v * LANES, y[v], n - at - v * LANES);
    }
}

enum { DOUBLES = VECTOR_BITS / 64 };
typedef double doubles __attribute__((vector_size(VECTOR_BITS / 8), aligned(8), may_alias));
typedef real reals __attribute__((vector_size(DOUBLES * BITS / 8), aligned(BITS / 8), may_alias));

/* In double precision: each row's square distance from the origin, and its weighted offset added
 * to `sum`. Both builds add in the same order, so that the rows' type changes no rounding. */
void offsets(int64_t n, int64_t d, const real *rows, const double *origin, const double *weights,
             double *restrict sum, double *restrict squares) {
    for (int64_t i = 0, c; i < n; i++, rows += d) {
        const double weight = weights[i];
        doubles lanes = {0};
        double square = 0;
        fetch_ahead(rows, d);
        for (c = 0; c + DOUBLES <= d; c += DOUBLES) {
            doubles own = __builtin_convertvector(*(const reals *)(rows + c), doubles);
            own -= *(const doubles *)(origin + c);
            lanes += own * own, *(doubles *)(sum + c) += weight * own;
        }
        EACH(j, DOUBLES - 1) if (c + j < d) {
            const double offset = rows[c + j] - origin[c + j];
            square += offset * offset, sum[c + j] += weight * offset;
        }
        EACH(j, DOUBLES) square += lanes[j];
        squares[i] = square;
    }
}
