/* The loops over rows that NumPy is too slow for. Each has a NumPy twin, and is tested against it.
 *
 * The callers describe the arrays and own all memory. build.py compiles this file once for
 * each precision, BITS, and each width of vector, VECTOR_BITS.
 */
#include "vectors.h"

#include "beta.h"
#include "em.h"
#include "gaps.h"
#include "rows.h"

_Static_assert(sizeof(void *) == sizeof(int64_t), "the callers pass pointers as 64-bit numbers");

int lanes(void) { return LANES; }

int widest_vector(void) {
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx512f")) return 512;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 256;
#endif
    return 128;
}
