/* Each row's own matrix for its gaps. The caller is likelihood/backends/gaps.py. */

static inline real dot(const real *a, const real *b, int64_t d) {
    vec sum = {0}, u, v;
    real rest = 0;
    for (; d >= LANES; d -= LANES, a += LANES, b += LANES)
        memcpy(&u, a, sizeof u), memcpy(&v, b, sizeof v), sum += u * v;
    while (d--) rest += a[d] * b[d];
    return total(sum) + rest;
}

/* The places of a row's gaps, and how many there are. `gaps` has room for d + 1. */
static inline int64_t find_gaps(const real *y, int64_t d, int32_t *restrict gaps) {
    int64_t m = 0;
    for (int64_t c = 0; c < d; c++) gaps[m] = c, m += y[c] != y[c];
    return m;
}

/* Solve A x = b in place, for the upper triangle of A (m, m), and add log |A| to `logs`.
 * With A = L D L^T, that leaves L below the diagonal, D L^T above it, and 1 / D on it. */
static inline void solve(vec *restrict a, vec *restrict x, int64_t m, vec *logs) {
    vec mantissas = (vec){0} + 1; /* the pivots' product is these times 2^exponents */
    ivec exponents = {0};
    const vec tiny = (vec){0} + (real)(BITS == 32 ? 1e-30 : 1e-290);
    for (int64_t k = 0; k < m; k++) {
        const vec pivot = chosen(a[k * m + k] > tiny, a[k * m + k], tiny);
        const vec inverse = a[k * m + k] = 1 / pivot;
        const ivec power = ((ivec)(mantissas *= pivot) >> MANTISSA) - BIAS;
        mantissas = (vec)((ivec)mantissas - power * ((whole)1 << MANTISSA)), exponents += power;
        for (int64_t i = k + 1; i < m; i++) {
            const vec l = a[i * m + k] = a[k * m + i] * inverse;
            for (int64_t c = i; c < m; c++) a[i * m + c] -= l * a[k * m + c];
            x[i] -= l * x[k];
        }
    }
    *logs += logarithm_1p(mantissas - 1) + __builtin_convertvector(exponents, vec) * (real)M_LN2;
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
 * Group m holds the rows with m gaps, and each lane takes one. Their `offsets` from the mean get
 * the conditional means in the gaps, and `logs` get log |P_mm|. Given `weights`, the weighted
 * P_mm^-1 are added to the upper triangle of `sums`.
 * Work: m (m + 1) vectors, and LANES (d + 1) `gaps`. */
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
                find_gaps(y, d, own);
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

/* Rows of a matrix (d, d), given by four `places`, times the first `length` of x. */
static inline void four_products(const vec *matrix, int64_t d, const int64_t *places, const vec *x,
                                 int64_t length, vec *restrict out) {
    vec sums[4];
    EACH(i, 4) sums[i] = (vec){0};
    for (int64_t c = 0; c < length; c++) EACH(i, 4) sums[i] += matrix[places[i] * d + c] * x[c];
    EACH(i, 4) out[i] = sums[i];
}

/* The same rows under LANES components. These share a row's gaps, so here each lane takes a
 * component, and nothing is gathered. The `whiteners` are lower triangles.
 * Writes the distance and log |P_mm| of each row. Work: d + (m + 1) (m + 4) vectors. */
void marginals(int64_t n, int64_t d, const real *rows, const vec *means, const vec *precisions,
               const vec *whiteners, real *distances, real *logs, vec *offsets, int32_t *gaps) {
    for (; n--; rows += d, distances += LANES, logs += LANES) {
        const int64_t m = find_gaps(rows, d, gaps);
        vec *a = offsets + d, *x = a + m * m, squares = {0}, own_logs = {0}, z[4];
        int64_t places[4];
        for (int64_t c = 0; c < d; c++) offsets[c] = rows[c] - means[c];
        for (int64_t i = 0; i < m; i++) offsets[gaps[i]] = (vec){0};
        for (int64_t i = 0; i < m; i += 4) {
            EACH(o, 4) places[o] = gaps[least(i + o, m - 1)];
            four_products(precisions, d, places, offsets, d, x + i);
        }
        for (int64_t i = 0; i < m; i++)
            for (int64_t c = i; c < m; c++) a[i * m + c] = precisions[gaps[i] * d + gaps[c]];
        solve(a, x, m, &own_logs);
        for (int64_t i = 0; i < m; i++) offsets[gaps[i]] = -x[i];
        for (int64_t end = d; end > 0; end -= 4) {
            EACH(o, 4) places[o] = end - 1 - least(o, end - 1);
            four_products(whiteners, d, places, offsets, end, z);
            EACH(o, 4) if (o < end) squares += z[o] * z[o];
        }
        store(distances, squares), store(logs, own_logs);
    }
}
