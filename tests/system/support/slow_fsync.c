// A library to preload into a daemon. It delays every fsync by the milliseconds in the file $FSYNC_DELAY_FILE.
// The file is read again while a call waits, so removing it ends a hang. A negative number makes the call fail.

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { STEP_MS = 20 };

static long delay_ms(void) {
    const char *path = getenv("FSYNC_DELAY_FILE");
    FILE *file = path ? fopen(path, "re") : NULL;
    long delay = 0;
    if (file) {
        if (fscanf(file, "%ld", &delay) != 1) delay = 0;
        fclose(file);
    }
    return delay;
}

static int delayed(long call, int fd) {
    for (long waited = 0; waited < delay_ms(); waited += STEP_MS) usleep(STEP_MS * 1000);
    if (delay_ms() < 0) {
        errno = EIO;
        return -1;
    }
    return (int)syscall(call, fd);
}

int fsync(int fd) { return delayed(SYS_fsync, fd); }

int fdatasync(int fd) { return delayed(SYS_fdatasync, fd); }
