// Preloaded into a node, this makes its syncs drag, hang or fail while a test says so.
// With EROFS its writes fail too.
//
// The file that SICK_DISK names holds an error number, 0 for a hang or a negated delay in microseconds,
// then the least size of an affected file, and the text that its path must contain.

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static int sickness(int descriptor) {
    char order[PATH_MAX] = {0}, link[64], path[PATH_MAX] = {0}, *part;
    int file = open(getenv("SICK_DISK"), O_RDONLY | O_CLOEXEC);
    if (file < 0) return -1;
    ssize_t length = read(file, order, sizeof order - 1);
    close(file);
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    if (length <= 0 || readlink(link, path, sizeof path - 1) < 0) return -1;
    int number = strtol(order, &part, 10);
    long least_bytes = strtol(part, &part, 10);
    struct stat found;
    if (fstat(descriptor, &found) < 0 || found.st_size < least_bytes) return -1;
    return strstr(path, part + 1) ? number : -1;
}

static int sync_unless_sick(long call, int descriptor) {
    int number;
    while ((number = sickness(descriptor)) == 0) usleep(20000);
    if (number < -1) usleep(-number);
    if (number < 0) return syscall(call, descriptor);
    errno = number;
    return -1;
}

ssize_t write(int descriptor, const void *bytes, size_t length) {
    struct stat found;
    int is_file = fstat(descriptor, &found) == 0 && S_ISREG(found.st_mode);
    if (!is_file || sickness(descriptor) != EROFS) return syscall(SYS_write, descriptor, bytes, length);
    errno = EROFS;
    return -1;
}

int fsync(int descriptor) { return sync_unless_sick(SYS_fsync, descriptor); }

int fdatasync(int descriptor) { return sync_unless_sick(SYS_fdatasync, descriptor); }
