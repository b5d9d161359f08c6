/* One cell in each lane of a vector, on the vector types of GCC and Clang. */
#ifndef HYBRIDC_LANES_H
#define HYBRIDC_LANES_H
#include <math.h>
#include <stddef.h>
#include <string.h>

#ifdef HC_GUARD_BUFFERS
#include <sanitizer/asan_interface.h>
#endif

#include "dimension.h"
#include "hybridc_abi.h"

/* -DHC_LANES=2, 4 or 8 overrides the processor's width. */
#ifndef HC_LANES
#if defined(__AVX512F__)
#define HC_LANES 8
#elif defined(__AVX__)
#define HC_LANES 4
#else
#define HC_LANES 2
#endif
#endif

/* HC_EACH(f) is the vector of f(0), f(1), ..., built in registers. */
#if HC_LANES == 8
#define HC_EACH(f) ((vec){f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)})
#elif HC_LANES == 4
#define HC_EACH(f) ((vec){f(0), f(1), f(2), f(3)})
#else
#define HC_EACH(f) ((vec){f(0), f(1)})
#endif

#ifdef __OPTIMIZE__
#define HC_INLINE static inline __attribute__((always_inline))
#else /* inlining without optimising makes huge code, above all under the sanitizers */
#define HC_INLINE static inline
#endif
#define HC_ONCE static __attribute__((noinline))
#define HC_PRAGMA(text) _Pragma(#text)
#if defined(__clang__)
#define HC_UNROLL(most) /* Clang unrolls short constant loops by itself, and warns where it cannot. */
#else
#define HC_UNROLL(most) HC_PRAGMA(GCC unroll most)
#endif
#define HC_FOR_LANES(lane) for (int lane = 0; lane < HC_LANES; lane++)

typedef double vec __attribute__((vector_size(8 * HC_LANES)));
typedef long hc_flags __attribute__((vector_size(8 * HC_LANES))); /* what comparisons give */

HC_INLINE int hc_min_int(int a, int b) { return a < b ? a : b; }

HC_INLINE vec hc_splat(double a) {
#define SAME(lane) a
    return HC_EACH(SAME);
#undef SAME
}

HC_INLINE vec hc_load(const double *p) {
    vec v;
    memcpy(&v, p, sizeof v);
    return v;
}

HC_INLINE vec hc_where(hc_flags flags, vec a, vec b) { return (vec)((flags & (hc_flags)a) | (~flags & (hc_flags)b)); }

HC_INLINE int hc_any(hc_flags flags) {
    int64_t any = 0;
    HC_FOR_LANES(lane) any |= flags[lane];
    return any != 0;
}

/* The first lane that is set, or -1. */
HC_INLINE int hc_first(hc_flags flags) {
    if (!hc_any(flags)) return -1;
    int lane = 0;
    while (!flags[lane]) lane++;
    return lane;
}

/* The functions of the form language. Truth values are 0 and 1, and NaN passes through min and max. */
HC_INLINE vec hc_truth(hc_flags flags) { return (vec)(flags & (hc_flags)hc_splat(1)); }
HC_INLINE vec hc_lt(vec a, vec b) { return hc_truth(a < b); }
HC_INLINE vec hc_le(vec a, vec b) { return hc_truth(a <= b); }
HC_INLINE vec hc_eq(vec a, vec b) { return hc_truth(a == b); }
HC_INLINE vec hc_and(vec a, vec b) { return hc_truth((a != 0) & (b != 0)); }
HC_INLINE vec hc_or(vec a, vec b) { return hc_truth((a != 0) | (b != 0)); }
HC_INLINE vec hc_not(vec a) { return hc_truth(a == 0); }
HC_INLINE vec hc_conditional(vec condition, vec a, vec b) { return hc_where(condition != 0, a, b); }
HC_INLINE vec hc_abs(vec a) { return (vec)((hc_flags)a & ~(hc_flags)hc_splat(-0.0)); }
HC_INLINE vec hc_sign(vec a) { return hc_where(a > 0, hc_splat(1), hc_where(a < 0, hc_splat(-1), a)); }
HC_INLINE vec hc_min(vec a, vec b) { return hc_where((a < b) | (a != a), a, b); }
HC_INLINE vec hc_max(vec a, vec b) { return hc_where((a > b) | (a != a), a, b); }

/* Without errno, gcc and clang make one vector instruction of this. */
HC_INLINE vec hc_sqrt(vec a) {
#define ROOT(lane) __builtin_sqrt(a[lane])
    return HC_EACH(ROOT);
#undef ROOT
}

HC_INLINE vec hc_power(vec base, int exponent) {
    vec result = hc_splat(1);
    for (; exponent; exponent >>= 1, base *= base)
        if (exponent & 1) result *= base;
    return result;
}

/* Workspace comes from the caller. A kernel reserves all of it first, and touches none unless it fits. */
HC_INLINE vec *hc_reserve(const hc_call *call, int64_t *used, int64_t vectors) {
    uintptr_t address = (uintptr_t)call->workspace + (uintptr_t)*used * sizeof(vec);
    *used += vectors;
#ifdef HC_GUARD_BUFFERS /* a poisoned gap shows AddressSanitizer where each buffer ends */
    if (++*used <= call->workspace_size) {
        __asan_unpoison_memory_region((vec *)address, (size_t)vectors * sizeof(vec));
        __asan_poison_memory_region((vec *)address + vectors, sizeof(vec));
    }
#endif
    return (vec *)address;
}

HC_INLINE int hc_lacks_workspace(hc_call *call, int64_t used) {
    if (used <= call->workspace_size) return 0;
    call->workspace_size = used;
    return 1;
}

/* Lanes past the end of a chunk repeat its last item. */
HC_INLINE int64_t hc_item(const hc_call *call, int64_t first, int lane) {
    return first + lane < call->end ? first + lane : call->end - 1;
}

HC_INLINE int hc_fail(hc_call *call, int status, int64_t first, int lane, int operator_index) {
    call->failed_item = hc_item(call, first, lane);
    call->failed_operator = operator_index;
    return status;
}

#include "elementary.h"

#endif
