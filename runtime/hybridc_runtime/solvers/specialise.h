/* Loops over the rows of a node unroll when their length is known. */
#pragma once

#define INLINE static inline __attribute__((always_inline))

/* Runs `call` with `size` replaced by a constant when it is small. */
#define WITH_SIZE(size, call)                       \
    switch (size) {                                 \
        case 1: { enum { size = 1 }; call; break; } \
        case 2: { enum { size = 2 }; call; break; } \
        case 3: { enum { size = 3 }; call; break; } \
        case 4: { enum { size = 4 }; call; break; } \
        default: call;                              \
    }
