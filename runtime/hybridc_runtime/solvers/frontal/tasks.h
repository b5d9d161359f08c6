/* Fork and join on threads that live for one call, so that a fork of the process finds none. */
#pragma once
#include <stdint.h>

enum { MAX_THREADS = 64 };

typedef void (*Task)(void *context, int64_t index);

/* Runs task(context, 0) while threads - 1 others stand by to share its loops. */
void with_team(int threads, Task task, void *context);

/* Runs task(context, i) for each i below count, in any order. Loops may nest. While it waits for the last ones, a
 * thread takes up other loops' work, so what it keeps by thread_number() does not survive the call. */
void parallel_for(int64_t count, Task task, void *context);

int thread_number(void);
