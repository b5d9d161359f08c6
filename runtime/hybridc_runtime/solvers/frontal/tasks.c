#include "tasks.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stddef.h>

enum { SPINS = 4000 }; /* a tenth of a millisecond or so: about what it costs to wake a sleeping thread */

typedef struct Loop {
    Task task;
    void *context;
    int64_t count, started, unfinished;
    struct Loop *newer;
} Loop;

typedef struct {
    pthread_mutex_t lock; /* guards everything, the loops too */
    pthread_cond_t changed;
    Loop *open; /* loops with indices left, the oldest and so the largest first */
    atomic_uint changes;
    int members;
    int64_t working;
} Team;

static _Thread_local Team *own_team;
static _Thread_local int own_number;

int thread_number(void) { return own_number; }

static void relax(void) {
#if defined(__x86_64__)
    __asm__ volatile("pause");
#elif defined(__aarch64__)
    __asm__ volatile("isb");
#endif
}

static void acquire(Team *team) {
    for (int spin = 0; spin < 100; spin++, relax())
        if (!pthread_mutex_trylock(&team->lock)) return;
    pthread_mutex_lock(&team->lock);
}

static void announce(Team *team) {
    team->changes++;
    pthread_cond_broadcast(&team->changed);
}

static void await_change(Team *team) {
    const unsigned seen = team->changes;
    pthread_mutex_unlock(&team->lock);
    for (int spin = 0; spin < SPINS && team->changes == seen; spin++) relax();
    acquire(team);
    if (team->changes == seen) pthread_cond_wait(&team->changed, &team->lock);
}

/* Entered and left with the lock. */
static void work_while(Team *team, const int64_t *unfinished, Loop *own) {
    while (*unfinished) {
        Loop *loop = own && own->started < own->count ? own : team->open;
        if (!loop) {
            await_change(team);
            continue;
        }
        const int64_t index = loop->started++;
        if (loop->started == loop->count) {
            Loop **link = &team->open;
            while (*link != loop) link = &(*link)->newer;
            *link = loop->newer;
        }
        pthread_mutex_unlock(&team->lock);
        loop->task(loop->context, index);
        acquire(team);
        if (!--loop->unfinished && loop != own) announce(team);
    }
}

void parallel_for(int64_t count, Task task, void *context) {
    Team *team = own_team;
    if (!team || count < 2) {
        for (int64_t i = 0; i < count; i++) task(context, i);
        return;
    }
    Loop loop = {task, context, count, 0, count, NULL}, **link = &team->open;
    acquire(team);
    while (*link) link = &(*link)->newer;
    *link = &loop;
    announce(team);
    work_while(team, &loop.unfinished, &loop);
    pthread_mutex_unlock(&team->lock);
}

static void *help(void *argument) {
    Team *team = own_team = argument;
    acquire(team);
    own_number = team->members++;
    work_while(team, &team->working, NULL);
    pthread_mutex_unlock(&team->lock);
    return NULL;
}

void with_team(int threads, Task task, void *context) {
    if (threads < 2) {
        task(context, 0);
        return;
    }
    Team team = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, NULL, 0, 1, 1};
    pthread_t helpers[MAX_THREADS];
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, 8 << 20);
    int started = 0; /* if the system refuses a thread, the others do its share */
    while (started + 1 < threads && started + 1 < MAX_THREADS && !pthread_create(helpers + started, &attributes, help, &team))
        started++;
    pthread_attr_destroy(&attributes);
    own_team = &team;
    task(context, 0);
    own_team = NULL;
    acquire(&team);
    team.working = 0;
    announce(&team);
    pthread_mutex_unlock(&team.lock);
    while (started) pthread_join(helpers[--started], NULL);
    pthread_cond_destroy(&team.changed);
    pthread_mutex_destroy(&team.lock);
}
