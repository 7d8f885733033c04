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

/* In double precision: each row's square distance from the origin, and its weighted offset added
 * to `sum`. */
void offsets(int64_t n, int64_t d, const real *rows, const double *origin, const double *weights,
             double *restrict sum, double *restrict squares) {
    for (int64_t i = 0; i < n; i++, rows += d) {
        double square = 0;
        fetch_ahead(rows, d);
#pragma omp simd reduction(+ : square)
        for (int64_t c = 0; c < d; c++) {
            const double offset = rows[c] - origin[c];
            square += offset * offset, sum[c] += weights[i] * offset;
        }
        squares[i] = square;
    }
}
