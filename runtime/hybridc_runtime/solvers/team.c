/* A sweep has phases of some tens of microseconds, and waking a thread takes as long: so helpers spin, then sleep. */
#include "team.h"

#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>

enum { SPINS = 1000, YIELDS = 2000 }; /* about a millisecond, which bridges Python's work between two calls */

typedef struct {
    atomic_int unclaimed, unfinished, sleepers, stopping, joined;
    int count, helpers;
    Task task;
    void *context;
    pthread_mutex_t lock;
    pthread_cond_t wake;
    pthread_t threads[];
} Team;

static void linger(unsigned waited) {
    if (waited >= SPINS) sched_yield(); /* with more threads than cores, the one that has work gets the core */
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("yield");
#endif
}

/* A loop cannot end while one of its tasks is claimed, so its description is read only after the claim. */
static int work(Team *team, int worker) {
    int worked = 0;
    for (int left = atomic_load(&team->unclaimed); left > 0;) {
        if (!atomic_compare_exchange_weak(&team->unclaimed, &left, left - 1)) continue;
        team->task(team->context, team->count - left, worker);
        atomic_fetch_sub(&team->unfinished, 1);
        left = atomic_load(&team->unclaimed), worked = 1;
    }
    return worked;
}

static void *serve(void *argument) {
    Team *team = argument;
    const int worker = atomic_fetch_add(&team->joined, 1) + 1;
    for (unsigned waited = 0; !atomic_load(&team->stopping); waited++) {
        if (work(team, worker)) waited = 0;
        linger(waited);
        if (waited < SPINS + YIELDS) continue;
        pthread_mutex_lock(&team->lock);
        atomic_fetch_add(&team->sleepers, 1);
        if (!atomic_load(&team->unclaimed) && !atomic_load(&team->stopping))
            pthread_cond_wait(&team->wake, &team->lock);
        atomic_fetch_sub(&team->sleepers, 1);
        pthread_mutex_unlock(&team->lock);
        waited = 0;
    }
    return NULL;
}

static void wake(Team *team) {
    if (!atomic_load(&team->sleepers)) return;
    pthread_mutex_lock(&team->lock);
    pthread_cond_broadcast(&team->wake);
    pthread_mutex_unlock(&team->lock);
}

void *team_start(int threads) {
    Team *team = threads > 1 ? calloc(1, sizeof(Team) + (size_t)threads * sizeof(pthread_t)) : NULL;
    if (!team) return NULL;
    pthread_mutex_init(&team->lock, NULL);
    pthread_cond_init(&team->wake, NULL);
    while (team->helpers < threads - 1 && !pthread_create(team->threads + team->helpers, NULL, serve, team))
        team->helpers++;
    return team;
}

void team_stop(void *argument) {
    Team *team = argument;
    if (!team) return;
    atomic_store(&team->stopping, 1);
    wake(team);
    for (int i = 0; i < team->helpers; i++) pthread_join(team->threads[i], NULL);
    pthread_cond_destroy(&team->wake);
    pthread_mutex_destroy(&team->lock);
    free(team);
}

void team_run(void *argument, int count, Task task, void *context) {
    Team *team = argument;
    if (!team || count < 2) {
        for (int index = 0; index < count; index++) task(context, index, 0);
        return;
    }
    team->task = task, team->context = context, team->count = count;
    atomic_store(&team->unfinished, count);
    atomic_store(&team->unclaimed, count);
    wake(team);
    work(team, 0);
    for (unsigned waited = 0; atomic_load(&team->unfinished); waited++) linger(waited);
}
