/* Loops unroll when their length is known. */
#pragma once
#include <stdint.h>

#ifdef __OPTIMIZE__
#define INLINE static inline __attribute__((always_inline))
#else /* inlining without optimising makes huge code, above all under the sanitizers */
#define INLINE static inline
#endif
#if defined(__clang__)
#define UNROLL /* Clang unrolls short constant loops by itself, and warns where it cannot. */
#else
#define UNROLL _Pragma("GCC unroll 16")
#endif

/* Runs `call` with `size` replaced by a constant when it is small. */
#define WITH_SIZE(size, call)                       \
    switch (size) {                                 \
        case 1: { enum { size = 1 }; call; break; } \
        case 2: { enum { size = 2 }; call; break; } \
        case 3: { enum { size = 3 }; call; break; } \
        case 4: { enum { size = 4 }; call; break; } \
        default: call;                              \
    }

/* Hardware prefetchers lose track of loops that read several short runs at once, so these ask for memory early. */
enum { AHEAD = 4096 };
INLINE void fetch(const void *start, int64_t offset, int64_t bytes) {
    for (int64_t i = 0; i < bytes; i += 64)
        __builtin_prefetch((const void *)((uintptr_t)start + (uintptr_t)(offset + i)));
}

/* The head of a Task of team.h. */
#define TASK(name) static void name(void *context, int index, int worker __attribute__((unused)))
/* Loops over task `index`'s share of 0..total, of `shares` equal ones. */
#define FOR_SHARE(i, total, shares)                                                                       \
    for (int64_t i = (int64_t)(total) * index / (shares), i##_end = (int64_t)(total) * (index + 1) / (shares); \
         i < i##_end; i++)
