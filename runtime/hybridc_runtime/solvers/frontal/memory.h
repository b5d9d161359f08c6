/* Memory on huge pages: the first touch of ordinary ones costs about as much as the arithmetic of a 2D problem.
 * Everything is aligned for the widest vectors, and NULL means that there is no more. */
#pragma once
#include <pthread.h>
#include <stddef.h>

void *allocate(size_t bytes);
void release(void *memory);

/* Many pieces that are freed together. One thread uses an arena at a time. */
typedef struct {
    _Alignas(64) char *next;
    size_t left, chunk_bytes;
    void *last_chunk;
} Arena;

void *arena_take(Arena *arena, size_t bytes, size_t alignment);
void arena_clear(Arena *arena);

/* A few short-lived pieces at a time, for any thread. The large ones reuse pages that were touched before. */
enum { POOL_PIECES = 256 };
typedef struct {
    pthread_mutex_t lock;
    char *base;
    size_t bytes, begin[POOL_PIECES], end[POOL_PIECES];
    int pieces;
} Pool;

void pool_open(Pool *pool, size_t bytes);
void *pool_take(Pool *pool, size_t bytes);
void pool_return(Pool *pool, void *memory);
void pool_close(Pool *pool);
