/*
 * Preloaded into a stock SPDK application, it has a reactor with nothing to do give its CPU up, so
 * that several tests can run on few cores. Every poll is still made, by SPDK's own function.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <sched.h>
#include <stdint.h>
#include <time.h>

/* Idle polls in a row, after which a reactor gives way to others, and then naps too. */
enum { YIELD_EVERY = 16, NAP_AFTER = 256, NAP_NANOSECONDS = 500000 };

static __thread int (*real)(void *, uint32_t, uint64_t);
static __thread unsigned idle;

int spdk_thread_poll(void *thread, uint32_t messages, uint64_t now)
{
	if (!real) {
		real = dlsym(RTLD_NEXT, "spdk_thread_poll");
	}
	int result = real(thread, messages, now);
	idle = result > 0 ? 0 : idle + 1;
	if (idle > 0 && idle % YIELD_EVERY == 0) {
		if (idle < NAP_AFTER) {
			sched_yield();
		} else {
			nanosleep(&(struct timespec){.tv_nsec = NAP_NANOSECONDS}, NULL);
		}
	}
	return result;
}
