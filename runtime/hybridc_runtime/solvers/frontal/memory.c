#include "memory.h"

#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

enum { LINE = 64, HUGE_PAGE = 2 << 20, WORTH_MAPPING = 1 << 20, WORTH_POOLING = 128 << 10 };

#ifdef HC_GUARD_BUFFERS /* each piece comes from malloc, where the sanitizer guards it */
enum { GUARDED = 1 };
#else
enum { GUARDED = 0 };
#endif

typedef struct {
    void *start;
    size_t mapped_bytes;
} Header;

static char *aligned(char *address, size_t alignment) { return address + (-(uintptr_t)address & (alignment - 1)); }

void *allocate(size_t bytes) {
    Header header = {NULL, 0};
    char *memory;
    if (GUARDED || bytes < WORTH_MAPPING) {
        if (!(header.start = malloc(bytes + sizeof header + LINE))) return NULL;
        memory = aligned((char *)header.start + sizeof header, LINE);
    } else {
        header.mapped_bytes = bytes + 2 * HUGE_PAGE;
        header.start = mmap(NULL, header.mapped_bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        if (header.start == MAP_FAILED) return NULL;
#ifdef MADV_HUGEPAGE
        madvise(header.start, header.mapped_bytes, MADV_HUGEPAGE);
#endif
        memory = aligned(header.start, HUGE_PAGE) + LINE;
    }
    ((Header *)memory)[-1] = header;
    return memory;
}

void release(void *memory) {
    if (!memory) return;
    const Header header = ((Header *)memory)[-1];
    if (header.mapped_bytes)
        munmap(header.start, header.mapped_bytes);
    else
        free(header.start);
}

void *arena_take(Arena *arena, size_t bytes, size_t alignment) {
    size_t gap = -(uintptr_t)arena->next & (alignment - 1);
    if (GUARDED || !arena->next || gap + bytes > arena->left) {
        const int is_alone = GUARDED || bytes > arena->chunk_bytes / 4;
        char *chunk = allocate(LINE + (is_alone ? bytes : arena->chunk_bytes));
        if (!chunk) return NULL;
        *(void **)chunk = arena->last_chunk;
        arena->last_chunk = chunk;
        if (is_alone) return chunk + LINE;
        arena->next = chunk + LINE, arena->left = arena->chunk_bytes, gap = 0;
    }
    arena->next += gap + bytes, arena->left -= gap + bytes;
    return arena->next - bytes;
}

void arena_clear(Arena *arena) {
    for (void *chunk = arena->last_chunk, *older; chunk; chunk = older) older = *(void **)chunk, release(chunk);
    arena->last_chunk = arena->next = NULL;
}

void pool_open(Pool *pool, size_t bytes) {
    pthread_mutex_init(&pool->lock, NULL);
    pool->base = GUARDED || bytes < WORTH_MAPPING ? NULL : allocate(bytes);
    pool->bytes = pool->base ? bytes : 0;
    pool->pieces = 0;
}

/* The first gap that fits. */
void *pool_take(Pool *pool, size_t bytes) {
    if (bytes < WORTH_POOLING) return allocate(bytes);
    const size_t padded = (bytes + LINE - 1) / LINE * LINE;
    pthread_mutex_lock(&pool->lock);
    size_t begin = 0;
    int place = 0;
    for (; place < pool->pieces && begin + padded > pool->begin[place]; place++) begin = pool->end[place];
    const int fits = begin + padded <= pool->bytes && pool->pieces < POOL_PIECES;
    if (fits) {
        for (int i = pool->pieces++; i > place; i--)
            pool->begin[i] = pool->begin[i - 1], pool->end[i] = pool->end[i - 1];
        pool->begin[place] = begin, pool->end[place] = begin + padded;
    }
    pthread_mutex_unlock(&pool->lock);
    return fits ? pool->base + begin : allocate(bytes);
}

void pool_return(Pool *pool, void *memory) {
    const size_t begin = (uintptr_t)memory - (uintptr_t)pool->base;
    if (begin >= pool->bytes) {
        release(memory);
        return;
    }
    pthread_mutex_lock(&pool->lock);
    int place = 0;
    while (pool->begin[place] != begin) place++;
    for (pool->pieces--; place < pool->pieces; place++)
        pool->begin[place] = pool->begin[place + 1], pool->end[place] = pool->end[place + 1];
    pthread_mutex_unlock(&pool->lock);
}

void pool_close(Pool *pool) {
    release(pool->base);
    pthread_mutex_destroy(&pool->lock);
}
