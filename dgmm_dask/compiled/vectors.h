/* Arithmetic on vectors. A block of rows is turned so that each fills one lane; all that follows
 * works on whole vectors, and stays in cache. */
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
#define TWO(f, s, i) f(i, s), f((i + 1), s)
#define FOUR(f, s, i) TWO(f, s, i), TWO(f, s, (i + 2))
#if LANES == 16
#define ALL(f, s) FOUR(f, s, 0), FOUR(f, s, 4), FOUR(f, s, 8), FOUR(f, s, 12)
#elif LANES == 8
#define ALL(f, s) FOUR(f, s, 0), FOUR(f, s, 4)
#elif LANES == 4
#define ALL(f, s) FOUR(f, s, 0)
#else
#define ALL(f, s) TWO(f, s, 0)
#endif
/* Lane i is lane f(i, s) of a and b together. */
#if defined(__clang__)
#define SHUFFLE(a, b, f, s) __builtin_shufflevector(a, b, ALL(f, s))
#else
#define SHUFFLE(a, b, f, s) __builtin_shuffle(a, b, (ivec){ALL(f, s)})
#endif
#define EVEN_RUNS(i, s) (i & (s) % LANES ? LANES + i - (s) % LANES : i)
#define ODD_RUNS(i, s) (i & (s) % LANES ? LANES + i : i + (s) % LANES)
#define OTHER_RUNS(i, s) (i ^ (s) % LANES)
#define HALVINGS(step) step(8) step(4) step(2) step(1)
#define EACH(i, n) _Pragma("GCC unroll 16") for (int i = 0; i < (n); i++)

/* Six outputs by two vectors are twelve sums, which with their operands fill sixteen registers. */
enum { OUTPUTS = 6, VECTORS = 2, BLOCK = VECTORS * LANES, BATCH = 256, STREAMS = 4 };

typedef real vec __attribute__((vector_size(VECTOR_BITS / 8), may_alias));
typedef whole ivec __attribute__((vector_size(VECTOR_BITS / 8)));
typedef vec Line[VECTORS]; /* one number for each row of a block */

/* Sets of numbers: the i-th is members[starts[i]:starts[i + 1]]. */
typedef struct {
    int64_t count;
    const int32_t *starts, *members;
} Sets;

static inline int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

static inline vec chosen(ivec mask, vec a, vec b) {
    return (vec)(((ivec)a & mask) | ((ivec)b & ~mask));
}

static inline vec load(const real *from) {
    vec v;
    return memcpy(&v, from, sizeof v), v;
}

static inline void store(real *to, vec v) { memcpy(to, &v, sizeof v); }

/* The same where only n numbers may be left. */
static inline vec load_some(const real *from, int64_t n) {
    if (n >= LANES) return load(from);
    real some[LANES] = {0};
    for (int64_t i = 0; i < n; i++) some[i] = from[i];
    return load(some);
}

static inline void store_some(real *to, vec v, int64_t n) {
    if (n >= LANES) return store(to, v);
    for (int64_t i = 0; i < n; i++) to[i] = v[i];
}

/* The same vector, in a register: GCC would rather load it again for each product. */
static inline vec held(vec v) {
#if defined(__x86_64__)
    __asm__ volatile("" : "+v"(v));
#endif
    return v;
}

static inline real total(vec v) {
#define FOLD(s) if (s < LANES) v += SHUFFLE(v, v, OTHER_RUNS, s);
    HALVINGS(FOLD)
    return v[0];
}

/* A bit for each lane of a mask. */
static inline uint64_t bits(ivec mask) {
#if VECTOR_BITS == 256 && BITS == 32
    return __builtin_ia32_movmskps256((vec)mask);
#elif VECTOR_BITS == 256
    return __builtin_ia32_movmskpd256((vec)mask);
#endif
#define BIT(i, s) (1 << i)
#define JOIN(s) if (s < LANES) mask |= SHUFFLE(mask, mask, OTHER_RUNS, s);
    mask &= (ivec){ALL(BIT, 0)};
    HALVINGS(JOIN)
    return mask[0];
}

/* e^x for x <= 0, as 2^n times a Taylor polynomial of what is left; no less than e^-60. */
static inline vec exponential(vec x) {
    x = chosen(x > -60, x, (vec){0} - 60);
    const vec rounder = (vec){0} + (real)1.5 * ((whole)1 << MANTISSA); /* n lands in its low bits */
    const vec rounded = x * (real)M_LOG2E + rounder, r = x - (rounded - rounder) * (real)M_LN2;
    real coefficients[TAYLOR_TERMS + 1] = {1};
    EACH(i, TAYLOR_TERMS) coefficients[i + 1] = coefficients[i] / (i + 1);
    vec sum = (vec){0} + coefficients[TAYLOR_TERMS];
    EACH(i, TAYLOR_TERMS) sum = sum * r + coefficients[TAYLOR_TERMS - 1 - i];
    return sum * (vec)(((ivec)rounded - (ivec)rounder + BIAS) << MANTISSA);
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

/* Transpose a square, by swapping ever smaller runs across its diagonal (Eklundh, 1972). */
static inline void transpose(vec *a) {
#define SWAP(s) EACH(i, LANES) if (s < LANES && !(i & s)) { \
        const vec upper = a[i], lower = a[(i + s) % LANES]; \
        a[i] = SHUFFLE(upper, lower, EVEN_RUNS, s); \
        a[(i + s) % LANES] = SHUFFLE(upper, lower, ODD_RUNS, s); \
    }
    HALVINGS(SWAP)
}

/* The features of up to BLOCK rows, the last one repeated to fill the lanes. The last square of
 * LANES features may overlap the one before. */
static inline void turn(const real *rows, int64_t d, const int32_t *members, int64_t n, Line *y) {
    for (int v = 0; v < VECTORS; v++) {
        const real *row[LANES];
        EACH(i, LANES) row[i] = rows + d * members[least(v * LANES + i, n - 1)];
        for (int64_t c = 0; d < LANES && c < d; c++) EACH(i, LANES) y[c][v][i] = row[i][c];
        for (int64_t c = 0; d >= LANES && c < d; c += LANES) {
            const int64_t from = least(c, d - LANES);
            vec a[LANES];
            EACH(i, LANES) a[i] = load(row[i] + from);
            transpose(a);
            EACH(i, LANES) y[from + i][v] = a[i];
        }
    }
}

/* Ask for the rows that will be turned next. */
static inline void fetch(const real *rows, int64_t d, const int32_t *members, int64_t n) {
    for (int64_t i = 0; i < n; i++)
        for (int64_t c = 0; c < d; c += 64 / sizeof(real))
            __builtin_prefetch(rows + d * members[i] + c, 0, 2);
}

/* The products of d lines x with a panel w (d, OUTPUTS), of which the first `count` are wanted.
 * Inlined, this would lose its registers. */
static __attribute__((noinline)) void project(const real *w, int64_t d, int64_t count,
                                              const Line *x, Line *restrict z) {
#define PROJECT(outputs) { \
        Line out[outputs]; \
        EACH(o, outputs) EACH(v, VECTORS) out[o][v] = (vec){0}; \
        const Line *feature = x; \
        do EACH(o, outputs) EACH(v, VECTORS) out[o][v] += (*feature)[v] * w[o]; \
        while (w += OUTPUTS, ++feature < x + d); \
        EACH(o, outputs) EACH(v, VECTORS) z[o][v] = out[o][v]; \
    }
    if (count > 4) PROJECT(OUTPUTS) else PROJECT(4)
}

/* Add to `sums` the products of z[a] and z[b], over some blocks of `height` lines each: for a
 * from `top` to `bottom`, and b up to a but below d. So from 0 that is a triangle, and from d an
 * oblong. */
static __attribute__((noinline)) void add_products(const Line *z, int64_t top, int64_t bottom,
                                                   int64_t d, int64_t height, int64_t blocks,
                                                   double *sums) {
    for (int64_t a = top; a < bottom; a += 3)
        for (int64_t b = 0; b < least(a + 3, d); b += 4) {
            vec sum[3][4];
            EACH(i, 3) EACH(c, 4) sum[i][c] = (vec){0};
            int64_t step = 1; /* through both vectors of a block; unrolled, the sums would spill */
            for (const vec *at = *z, *end = z[blocks * height]; at < end;
                 at += step, step = 2 * height - step) {
                vec left[3];
                EACH(i, 3) left[i] = held(at[(a + i) * VECTORS]);
                EACH(c, 4) {
                    const vec right = held(at[(b + c) * VECTORS]);
                    EACH(i, 3) sum[i][c] += left[i] * right;
                }
            }
            EACH(i, 3) if (a + i < bottom) {
                double *row = sums + (top ? (a + i - top) * d : (a + i) * (a + i + 1) / 2) + b;
                const int64_t count = least(a + i + 1, d) - b;
                EACH(c, 4) if (c < count) row[c] += total(sum[i][c]);
            }
        }
}
