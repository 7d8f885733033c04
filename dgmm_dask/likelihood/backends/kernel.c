/* EM's E-step and its sums, over only those pairs of a row and a component that matter.
 *
 * At these sizes BLAS has no fast triangular product, and NumPy spends longer on the posterior than
 * on the distances. Here a block of rows is turned so that each fills one lane of a vector. All
 * that follows works on whole vectors, and stays in cache.
 *
 * kernel.py describes the arrays and owns all memory. hatch_build.py compiles this file once for
 * each precision, BITS, and each width of vector, VECTOR_BITS.
 */
#include <stdint.h>
#include <string.h>
#include <tgmath.h>

#if BITS == 32
typedef float real;
typedef int32_t whole;
enum { MANTISSA = 23, BIAS = 127, TAYLOR_TERMS = 6 };
#else
typedef double real;
typedef int64_t whole;
enum { MANTISSA = 52, BIAS = 1023, TAYLOR_TERMS = 12 };
#endif

#define LANES (VECTOR_BITS / BITS)
#if LANES == 16
#define ZIP(i) PAIRS(i), PAIRS(i + 2), PAIRS(i + 4), PAIRS(i + 6)
#elif LANES == 8
#define ZIP(i) PAIRS(i), PAIRS(i + 2)
#elif LANES == 4
#define ZIP(i) PAIRS(i)
#else
#define ZIP(i) i, i + LANES
#endif
#define PAIRS(i) i, i + LANES, i + 1, i + 1 + LANES
#if defined(__clang__)
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (ivec){__VA_ARGS__})
#endif
#define EACH(i, n) _Pragma("GCC unroll 16") for (int i = 0; i < (n); i++)

/* Six outputs by two vectors are twelve sums, which with their operands fill sixteen registers. */
enum { OUTPUTS = 6, VECTORS = 2, BLOCK = VECTORS * LANES, BATCH = 256 };

typedef real vec __attribute__((vector_size(VECTOR_BITS / 8), may_alias));
typedef whole ivec __attribute__((vector_size(VECTOR_BITS / 8)));
typedef vec Line[VECTORS]; /* one number for each row of a block */

typedef struct {
    int64_t k, d, rank, size; /* rank: negative for full covariances; size: of one map */
    const real *maps, *peaks; /* peaks: the log-joint at each mean */
    const real *tails;        /* if any, it falls from there by a log(1 + b distance): each a and b */
} Model;

/* Sets of numbers: the i-th is members[starts[i]:starts[i + 1]]. */
typedef struct {
    int64_t count;
    const int32_t *starts, *members;
} Sets;

int widest_vector(void) {
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx512f")) return 512;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 256;
#endif
    return 128;
}

static inline int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

static inline vec chosen(ivec mask, vec a, vec b) {
    return (vec)(((ivec)a & mask) | ((ivec)b & ~mask));
}

static inline real total(vec v) {
    EACH(round, __builtin_ctz(LANES)) v = SHUFFLE(v, v, ZIP(0)) + SHUFFLE(v, v, ZIP(LANES / 2));
    return v[0];
}

/* e^x for x <= 0, as 2^n times a Taylor polynomial of what is left; no less than e^-60. */
static inline vec exponential(vec x) {
    x = chosen(x > -60, x, (vec){0} - 60);
    const ivec n = __builtin_convertvector(x * (real)M_LOG2E - (real)0.5, ivec);
    const vec r = x - __builtin_convertvector(n, vec) * (real)M_LN2;
    vec sum = (vec){0} + 1;
    EACH(i, TAYLOR_TERMS) sum = 1 + sum * r * ((real)1 / (TAYLOR_TERMS - i));
    return sum * (vec)((n + BIAS) << MANTISSA);
}

/* log(1 + x) for x >= 0. With 1 + x = 2^n m, log m is a series in s = (m - 1) / (m + 1). */
static inline vec logarithm_1p(vec x) {
    const ivec n = ((ivec)((1 + x) * (real)M_SQRT2) >> MANTISSA) - BIAS;
    const vec m = (vec)((ivec)(1 + x) - n * ((whole)1 << MANTISSA));
    const vec s = chosen(n == 0, x, m - 1) / (m + 1);
    vec sum = {0};
    EACH(i, TAYLOR_TERMS - 1) sum = sum * s * s + (real)2 / (2 * (TAYLOR_TERMS - i) - 3);
    return chosen(x < (real)1e37, s * sum + __builtin_convertvector(n, vec) * (real)M_LN2, x);
}

/* The features of up to BLOCK rows, the last one repeated to fill the lanes. Squares of LANES rows
 * and features are transposed by perfect shuffles; the last square may overlap the one before. */
static inline void turn(const real *rows, int64_t d, const int32_t *members, int64_t n, Line *y) {
    for (int v = 0; v < VECTORS; v++) {
        const real *row[LANES];
        EACH(i, LANES) row[i] = rows + d * members[least(v * LANES + i, n - 1)];
        for (int64_t c = 0; d < LANES && c < d; c++) EACH(i, LANES) y[c][v][i] = row[i][c];
        for (int64_t c = 0; d >= LANES && c < d; c += LANES) {
            const int64_t from = least(c, d - LANES);
            vec a[LANES], b[LANES];
            EACH(i, LANES) memcpy(&a[i], row[i] + from, sizeof(vec));
            EACH(round, __builtin_ctz(LANES)) {
                EACH(i, LANES / 2) {
                    b[2 * i] = SHUFFLE(a[i], a[i + LANES / 2], ZIP(0));
                    b[2 * i + 1] = SHUFFLE(a[i], a[i + LANES / 2], ZIP(LANES / 2));
                }
                EACH(i, LANES) a[i] = b[i];
            }
            EACH(i, LANES) y[from + i][v] = a[i];
        }
    }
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
static __attribute__((noinline)) void along_axes(const real *restrict w, int64_t d, int64_t rank,
                                                 vec *restrict squares, Line *x) {
    for (Line *z = x + d; z < x + d + rank; z += OUTPUTS, w += OUTPUTS) {
        Line out[OUTPUTS] = {0};
        for (const Line *feature = x; feature < x + d; feature++, w += OUTPUTS)
            EACH(o, OUTPUTS) EACH(v, VECTORS) out[o][v] += (*feature)[v] * w[o];
        EACH(o, OUTPUTS) EACH(v, VECTORS) z[o][v] = out[o][v];
        EACH(o, OUTPUTS) EACH(v, VECTORS) squares[v] += out[o][v] * out[o][v] * w[o];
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

/* The E-step: the i-th group of rows has the i-th list of candidates. Work: two heights and K.
 *
 * Each row's label, its distance from that component and its log-density go to the row's own place.
 * The responsibilities that reach their component's cutoff are listed with their rows and
 * components. Returns how many there are. If that is `room` or more, the list is incomplete.
 * Without `cutoffs` none is listed, and without `log_densities` those are spared too. */
int64_t posterior(const Model *m, const real *rows, const Sets *groups, const Sets *lists,
                  const real *cutoffs, int32_t *labels, real *log_densities, real *distances,
                  int64_t room, int32_t *pair_components, int32_t *pair_rows, real *values,
                  Line *y) {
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
            turn(rows, m->d, members, n, y);
            for (int64_t c = 0; c < length; c++) {
                Line squares;
                whiten(m, list[c], y, squares, z);
                EACH(v, VECTORS) {
                    const real *tail = m->tails ? m->tails + 2 * list[c] : 0;
                    const vec fall =
                        tail ? tail[0] * logarithm_1p(squares[v] * tail[1]) : squares[v] / 2;
                    joint[c][v] = m->peaks[list[c]] - fall;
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

/* Add to `sums` the products of z[a] and z[b], over some blocks of `height` lines each: for a
 * from `top` to `bottom`, and b up to a but below d. So from 0 that is a triangle, and from d an
 * oblong. */
static inline void add_products(const Line *z, int64_t top, int64_t bottom, int64_t d,
                                int64_t height, int64_t blocks, double *sums) {
    for (int64_t a = top; a < bottom; a += 4)
        for (int64_t b = 0; b < least(a + 4, d); b += 3) {
            vec sum[4][3] = {0};
            for (const Line *at = z; at < z + blocks * height; at += height)
                EACH(v, VECTORS) EACH(i, 4) EACH(c, 3) sum[i][c] += at[a + i][v] * at[b + c][v];
            EACH(i, 4) EACH(c, 3) if (a + i < bottom && b + c < least(a + i + 1, d))
                sums[(top ? (a + i - top) * d : (a + i) * (a + i + 1) / 2) + b + c] +=
                    total(sum[i][c]);
        }
}

/* The moments: add each component's weighted sums of z to `firsts`, and `size` of those of
 * z z^T to `seconds`. If `triangle`, they are the lower triangle of the first d rows; else their
 * diagonal, and then the rows of the axes. Work: 1 + BATCH / BLOCK heights. */
void moments(const Model *m, const real *rows, const Sets *own, const real *weights,
             int64_t triangle, int64_t size, double *firsts, double *seconds, Line *y) {
    const int64_t d = m->d, height = height_of(m), length = height - OUTPUTS;
    Line *z = y + height;
    memset(z, 0, BATCH / BLOCK * height * sizeof *z);
    for (int64_t j = 0; j < m->k; j++, firsts += d, seconds += size)
        for (int64_t at = own->starts[j], end = own->starts[j + 1]; at < end;) {
            Line roots[BATCH / BLOCK] = {0}, squares;
            int64_t blocks = 0;
            for (; at < end && blocks < BATCH / BLOCK; at += BLOCK, blocks++) {
                const int64_t n = least(BLOCK, end - at);
                turn(rows, d, own->members + at, n, y);
                whiten(m, j, y, squares, z + blocks * height);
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
