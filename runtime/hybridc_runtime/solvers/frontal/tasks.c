#include "tasks.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stddef.h>

#include "team.h"

enum { SPINS = 4000 }; /* a tenth of a millisecond or so: about what it costs to wake a sleeping thread */

typedef struct Loop {
    Body body;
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
    Body body;
    void *context;
} Crew;

static _Thread_local Crew *own_crew;
static _Thread_local int own_number;

int thread_number(void) { return own_number; }

static void relax(void) {
#if defined(__x86_64__)
    __asm__ volatile("pause");
#elif defined(__aarch64__)
    __asm__ volatile("isb");
#endif
}

static void acquire(Crew *crew) {
    for (int spin = 0; spin < 100; spin++, relax())
        if (!pthread_mutex_trylock(&crew->lock)) return;
    pthread_mutex_lock(&crew->lock);
}

static void announce(Crew *crew) {
    crew->changes++;
    pthread_cond_broadcast(&crew->changed);
}

static void await_change(Crew *crew) {
    const unsigned seen = crew->changes;
    pthread_mutex_unlock(&crew->lock);
    for (int spin = 0; spin < SPINS && crew->changes == seen; spin++) relax();
    acquire(crew);
    if (crew->changes == seen) pthread_cond_wait(&crew->changed, &crew->lock);
}

/* Entered and left with the lock. */
static void work_while(Crew *crew, const int64_t *unfinished, Loop *own) {
    while (*unfinished) {
        Loop *loop = own && own->started < own->count ? own : crew->open;
        if (!loop) {
            await_change(crew);
            continue;
        }
        const int64_t index = loop->started++;
        if (loop->started == loop->count) {
            Loop **link = &crew->open;
            while (*link != loop) link = &(*link)->newer;
            *link = loop->newer;
        }
        pthread_mutex_unlock(&crew->lock);
        loop->body(loop->context, index);
        acquire(crew);
        if (!--loop->unfinished && loop != own) announce(crew);
    }
}

void parallel_for(int64_t count, Body body, void *context) {
    Crew *crew = own_crew;
    if (!crew || count < 2) {
        for (int64_t i = 0; i < count; i++) body(context, i);
        return;
    }
    Loop loop = {body, context, count, 0, count, NULL}, **link = &crew->open;
    acquire(crew);
    while (*link) link = &(*link)->newer;
    *link = &loop;
    announce(crew);
    work_while(crew, &loop.unfinished, &loop);
    pthread_mutex_unlock(&crew->lock);
}

/* Fill decays exponentially where a mass term dominates, and some x86 processors take a hundred times as long over
 * subnormal numbers. So these are flushed to zero, in every thread alike. Returns the mode to restore. */
#if defined(__x86_64__)
#include <xmmintrin.h>
static unsigned flush_subnormals(void) {
    const unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | _MM_FLUSH_ZERO_ON);
    return mode;
}
static void restore(unsigned mode) { _mm_setcsr(mode); }
#else
static unsigned flush_subnormals(void) { return 0; }
static void restore(unsigned mode) { (void)mode; }
#endif

/* The first to come does the work, and the others help until it is done. */
static void join(void *context, int index, int worker) {
    (void)index, (void)worker;
    const unsigned mode = flush_subnormals();
    Crew *crew = own_crew = context;
    acquire(crew);
    if ((own_number = crew->members++)) {
        work_while(crew, &crew->working, NULL);
    } else {
        pthread_mutex_unlock(&crew->lock);
        crew->body(crew->context, 0);
        acquire(crew);
        crew->working = 0;
        announce(crew);
    }
    pthread_mutex_unlock(&crew->lock);
    own_crew = NULL, own_number = 0;
    restore(mode);
}

void with_team(void *team, int threads, Body body, void *context) {
    if (!team || threads < 2) {
        const unsigned mode = flush_subnormals();
        body(context, 0);
        restore(mode);
        return;
    }
    Crew crew = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, NULL, 0, 0, 1, body, context};
    team_run(team, threads < MAX_THREADS ? threads : MAX_THREADS, join, &crew);
    pthread_cond_destroy(&crew.changed);
    pthread_mutex_destroy(&crew.lock);
}
