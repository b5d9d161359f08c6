/* Threads that share short loops. Python reads the lines that do not start with '#' as its cffi declarations. */
#pragma once
#include <stdint.h>
#pragma GCC visibility push(default)

/* `worker` is below the number of threads, and picks scratch memory: no result may depend on it. */
typedef void (*Task)(void *context, int index, int worker);

/* A team with as many of these threads as the system gives, the caller included. NULL is a team of the caller alone. */
void *team_start(int threads);
void team_stop(void *team);
/* Runs task(context, index, worker) for each index below `count`, and returns when all have ended. */
void team_run(void *team, int count, Task task, void *context);

#pragma GCC visibility pop
