/* Single sweeps of rows (n, d), of which NumPy would make several. The caller is rows.py. */

/* Ask for as many values as a row has, 8 kB farther on. */
static inline void fetch_ahead(const real *row, int64_t d) {
    for (uintptr_t at = (uintptr_t)row; at < (uintptr_t)(row + d); at += 64)
        __builtin_prefetch((const void *)(at + 8192), 0, 2);
}

/* out = (rows - centre) scales, in single precision if `narrow`. */
void standardise(int64_t n, int64_t d, const real *rows, const real *centre, const real *scales,
                 int64_t narrow, void *restrict out) {
    for (int64_t at = 0; at < n * d; at += d) {
        fetch_ahead(rows + at, d);
        if (narrow)
            for (int64_t c = 0; c < d; c++)
                ((float *)out)[at + c] = (rows[at + c] - centre[c]) * scales[c];
        else
            for (int64_t c = 0; c < d; c++)
                ((double *)out)[at + c] = (rows[at + c] - centre[c]) * scales[c];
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
