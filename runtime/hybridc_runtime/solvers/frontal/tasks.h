/* Loops that nest, for work on a tree, on the threads of team.h. */
#pragma once
#include <stdint.h>

enum { MAX_THREADS = 64 };

typedef void (*Body)(void *context, int64_t index);

/* Runs body(context, 0) while the rest of the team, `threads` in all, stands by to share its loops. */
void with_team(void *team, int threads, Body body, void *context);

/* Runs body(context, i) for each i below count, in any order. While it waits for the last ones, a thread takes up
 * other loops' work, so what it keeps by thread_number() does not survive the call. */
void parallel_for(int64_t count, Body body, void *context);

int thread_number(void);
