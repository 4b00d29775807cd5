// Preloaded into a process, this shifts its wall clock. Its monotonic clocks stay as they are.
//
// The file that WRONG_CLOCK names holds the shift in seconds, as 8 bytes.

#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static int (*true_time)(clockid_t, struct timespec *);
static const volatile int64_t *shift;

__attribute__((constructor)) static void start(void) {
    int file = open(getenv("WRONG_CLOCK"), O_RDONLY | O_CLOEXEC);
    void *mapped = mmap(NULL, sizeof *shift, PROT_READ, MAP_SHARED, file, 0);
    if (mapped == MAP_FAILED) abort();
    close(file);
    shift = mapped;
    true_time = dlsym(RTLD_NEXT, "clock_gettime");
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    // Another library's constructor may run before this one's.
    if (!true_time) return syscall(SYS_clock_gettime, clock, time);
    int outcome = true_time(clock, time);
    if (outcome == 0 && clock == CLOCK_REALTIME) time->tv_sec += *shift;
    return outcome;
}
