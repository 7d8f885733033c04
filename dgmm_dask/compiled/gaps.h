/* Each row's own matrix for its gaps. The caller is likelihood/backends/gaps.py. */

static inline real dot(const real *a, const real *b, int64_t d) {
    vec sum = {0}, u, v;
    real rest = 0;
    for (; d >= LANES; d -= LANES, a += LANES, b += LANES)
        memcpy(&u, a, sizeof u), memcpy(&v, b, sizeof v), sum += u * v;
    while (d--) rest += a[d] * b[d];
    return total(sum) + rest;
}

/* Solve A x = b in place, for the upper triangle of A (m, m), and add log |A| to `logs`.
 * With A = L D L^T, that leaves L below the diagonal, D L^T above it, and 1 / D on it. */
static inline void solve(vec *restrict a, vec *restrict x, int64_t m, vec *logs) {
    for (int64_t k = 0; k < m; k++) {
        const vec pivot = chosen(a[k * m + k] > (real)1e-30, a[k * m + k], (vec){0} + (real)1e-30);
        const vec inverse = a[k * m + k] = 1 / pivot;
        const vec size = logarithm_1p(chosen(pivot > 1, pivot, inverse) - 1);
        *logs += chosen(pivot > 1, size, -size);
        for (int64_t i = k + 1; i < m; i++) {
            const vec l = a[i * m + k] = a[k * m + i] * inverse;
            for (int64_t c = i; c < m; c++) a[i * m + c] -= l * a[k * m + c];
            x[i] -= l * x[k];
        }
    }
    for (int64_t k = m - 1; k >= 0; k--) {
        for (int64_t c = k + 1; c < m; c++) x[k] -= a[k * m + c] * x[c];
        x[k] *= a[k * m + k];
    }
}

/* After `solve`, put the inverse in the upper triangle, by Takahashi's recurrence. */
static inline void invert(vec *a, int64_t m) {
    for (int64_t k = m - 1; k >= 0; k--)
        for (int64_t c = m - 1; c >= k; c--) {
            vec sum = c == k ? a[k * m + k] : (vec){0};
            for (int64_t i = k + 1; i < m; i++)
                sum -= a[i * m + k] * a[least(i, c) * m + (i < c ? c : i)];
            a[k * m + c] = sum;
        }
}

/* Rows with gaps under one component with the precision matrix P, as in mixture/seen.py.
 *
 * Group m holds the rows with m gaps, and each lane takes one. Their `offsets` from the mean get the
 * conditional means in the gaps, and `logs` get log |P_mm|. Given `weights`, the weighted P_mm^-1 are
 * added to the upper triangle of `sums`. Work: m (m + 1) vectors, and LANES (d + 1) `gaps`. */
void complete(int64_t d, const real *rows, const Sets *groups, const real *mean,
              const real *precision, real *restrict offsets, real *logs, const real *weights,
              real *sums, vec *a, int32_t *restrict gaps) {
    for (int64_t m = 0; m < groups->count; m++)
        for (int64_t at = groups->starts[m]; at < groups->starts[m + 1]; at += LANES) {
            const int64_t n = least(LANES, groups->starts[m + 1] - at);
            vec *x = a + m * m, own_logs = {0};
            for (int64_t lane = 0; lane < LANES; lane++) {
                const int64_t row = groups->members[at + least(lane, n - 1)];
                const real *y = rows + row * d;
                int32_t *own = gaps + lane * (d + 1);
                for (int64_t c = 0, i = 0; c < d; c++) own[i] = c, i += y[c] != y[c];
                for (int64_t c = 0; c < d; c++) offsets[row * d + c] = y[c] - mean[c];
                for (int64_t i = 0; i < m; i++) offsets[row * d + own[i]] = 0;
                for (int64_t i = 0; i < m; i++) {
                    const real *p = precision + own[i] * d;
                    ((real *)(x + i))[lane] = -dot(p, offsets + row * d, d);
                    for (int64_t c = i; c < m; c++) ((real *)(a + i * m + c))[lane] = p[own[c]];
                }
            }
            solve(a, x, m, &own_logs);
            if (weights) invert(a, m);
            for (int64_t lane = 0; lane < n; lane++) {
                const int64_t row = groups->members[at + lane];
                const int32_t *own = gaps + lane * (d + 1);
                logs[row] = own_logs[lane];
                for (int64_t i = 0; i < m; i++) offsets[row * d + own[i]] = x[i][lane];
                for (int64_t i = 0; weights && i < m; i++)
                    for (int64_t c = i; c < m; c++)
                        sums[own[i] * d + own[c]] += weights[row] * a[i * m + c][lane];
            }
        }
}
