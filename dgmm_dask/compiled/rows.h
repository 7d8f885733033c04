/* Single sweeps of rows (n, d), of which NumPy would make several. The caller is rows.py. */

static inline void fetch_ahead(const real *at) {
    __builtin_prefetch((const void *)((uintptr_t)at + 8192), 0, 2);
}

/* out = (rows - centre) scales. The last vector of a row may overlap the one before. */
void standardise(int64_t n, int64_t d, const real *rows, const real *centre, const real *scales,
                 real *restrict out) {
    for (; n--; rows += d, out += d) {
        for (int64_t c = 0; d < LANES && c < d; c++) out[c] = (rows[c] - centre[c]) * scales[c];
        for (int64_t c = 0; d >= LANES && c < d; c += LANES) {
            const int64_t at = least(c, d - LANES);
            fetch_ahead(rows + c);
            store(out + at, (load(rows + at) - load(centre + at)) * load(scales + at));
        }
    }
}

/* In double precision: each row's square distance from the origin, and its weighted offset added
 * to `sum`. */
void offsets(int64_t n, int64_t d, const real *rows, const double *origin, const double *weights,
             double *restrict sum, double *restrict squares) {
    for (int64_t i = 0; i < n; i++, rows += d) {
        double square = 0;
        for (int64_t c = 0; c < d; c += 64 / sizeof(real)) fetch_ahead(rows + c);
#pragma omp simd reduction(+ : square)
        for (int64_t c = 0; c < d; c++) {
            const double offset = rows[c] - origin[c];
            square += offset * offset, sum[c] += weights[i] * offset;
        }
        squares[i] = square;
    }
}
