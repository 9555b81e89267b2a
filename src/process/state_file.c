#include "process/state_file.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <libgen.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/log.h"
#include "base/memory.h"
#include "process/systemd.h"

#define NONE (-1)
#define SUFFIX ".tmp"
#define OPEN_FLAGS (O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC)
#define REPORT_INTERVAL_MS 1000
/* The disk is set to work after each run of this many bytes, so the last fsync has little left. */
#define WRITEBACK_BYTES (8U << 20)

struct state_file {
    const char *path;
    char *temporary_path;
    int temporary;
    int directory;
    sigset_t stop_waiting;
};

/* One load or one save. */
struct transfer {
    const char *path;
    const char *verb;
    int descriptor;
    int stop_descriptor;
    uint64_t size; /* of the file that is loaded */
    uint64_t done;
    uint64_t items; /* that have been saved */
    uint64_t started_ms;
    uint64_t report_ms;
    int error; /* ECANCELED when it was told to stop */
};

static void report_progress(struct transfer *transfer, unsigned percent)
{
    uint64_t now_ms = clock_steady_ms();
    char message[96];

    if (now_ms < transfer->report_ms)
        return;
    if (transfer->report_ms != 0)
        log_warning("state file %s: %s, %u%% done", transfer->path, transfer->verb, percent);
    transfer->report_ms = now_ms + REPORT_INTERVAL_MS;
    (void)snprintf(message, sizeof message,
                   "STATUS=%s the state file, %u%% done\nEXTEND_TIMEOUT_USEC=30000000",
                   transfer->verb, percent);
    systemd_notify(message);
}

static double seconds_taken(const struct transfer *transfer)
{
    return (double)(clock_steady_ms() - transfer->started_ms) / 1000;
}

/* ---- Whose file it is ---- */

/* Why the open file must be left alone, or NULL. */
static const char *check_ours(int descriptor)
{
    struct stat status;
    char start[STATE_SIGNATURE_MAX];

    if (descriptor == NONE)
        return errno == ELOOP ? "it is a symbolic link" : strerror(errno);
    if (fstat(descriptor, &status) != 0 || !S_ISREG(status.st_mode))
        return "it is not a regular file";
    ssize_t length = pread(descriptor, start, sizeof start, 0);
    if (length < 0)
        return strerror(errno);
    enum state_outcome kind = state_recognise(start, (size_t)length);
    if (kind == STATE_FOREIGN)
        return "it is not a state file of twincached; move it away, or name another with -e";
    if (kind == STATE_NEWER)
        return "a newer release of twincached wrote it; run that release, or remove the file";
    /* In a shared directory, anyone could plant items. */
    if (status.st_uid != geteuid() && status.st_uid != 0)
        return "it belongs to another user";
    return NULL;
}

/* Opens the file for reading. True, with NONE, if there is none. */
static bool open_existing(const char *path, int *descriptor)
{
    *descriptor = open(path, O_RDONLY | OPEN_FLAGS);
    if (*descriptor == NONE && errno == ENOENT)
        return true;
    const char *cause = check_ours(*descriptor);
    if (cause == NULL)
        return true;
    log_warning("cannot use the state file %s: %s", path, cause);
    if (*descriptor != NONE)
        close(*descriptor);
    return false;
}

static bool is_ours_or_absent(const char *path)
{
    int descriptor;

    if (!open_existing(path, &descriptor))
        return false;
    if (descriptor != NONE)
        close(descriptor);
    return true;
}

static bool has_name(int descriptor, const char *path)
{
    struct stat opened;
    struct stat named;
    return fstat(descriptor, &opened) == 0 && lstat(path, &named) == 0 &&
           opened.st_dev == named.st_dev && opened.st_ino == named.st_ino;
}

/* Takes the temporary file, and empties what a crash in mid-save has left in it. */
static bool claim_temporary(struct state_file *file)
{
    int descriptor = open(file->temporary_path, O_RDWR | O_CREAT | OPEN_FLAGS, 0600);
    const char *cause = check_ours(descriptor);

    /* A daemon that was just ending may have renamed it before it let go of the lock. */
    if (cause == NULL &&
        (flock(descriptor, LOCK_EX | LOCK_NB) != 0 || !has_name(descriptor, file->temporary_path)))
        cause = "another twincached is using it";
    if (cause == NULL && (fchmod(descriptor, 0600) != 0 || ftruncate(descriptor, 0) != 0))
        cause = strerror(errno);
    if (cause == NULL) {
        file->temporary = descriptor;
        return true;
    }
    log_warning("cannot use the state file %s: %s: %s", file->path, file->temporary_path, cause);
    if (descriptor != NONE)
        close(descriptor);
    return false;
}

static void release_temporary(struct state_file *file)
{
    if (file->temporary == NONE)
        return;
    if (has_name(file->temporary, file->temporary_path))
        unlink(file->temporary_path);
    close(file->temporary);
    file->temporary = NONE;
}

/* The caller frees it. */
static char *temporary_path_for(const char *path)
{
    size_t size = strlen(path) + sizeof SUFFIX;
    char *temporary = memory_allocate(size);

    (void)snprintf(temporary, size, "%s" SUFFIX, path);
    return temporary;
}

/* NONE, with the cause in the log, unless files can be made in it. */
static int open_directory_of(const char *path)
{
    char *copy = memory_duplicate(path);
    const char *name = dirname(copy);
    int directory =
        access(name, W_OK | X_OK) == 0 ? open(name, O_RDONLY | O_DIRECTORY | O_CLOEXEC) : NONE;

    if (directory == NONE)
        log_warning("cannot use the state file %s: its directory: %s", path, strerror(errno));
    free(copy);
    return directory;
}

bool state_file_check(const char *path)
{
    int directory = open_directory_of(path);

    if (directory == NONE)
        return false;
    close(directory);
    char *temporary = temporary_path_for(path);
    bool usable = is_ours_or_absent(path) && is_ours_or_absent(temporary);
    free(temporary);
    return usable;
}

struct state_file *state_file_open(const char *path)
{
    struct state_file *file = memory_allocate(sizeof *file);

    *file = (struct state_file){path, temporary_path_for(path), .temporary = NONE,
                                .directory = open_directory_of(path)};
    sigemptyset(&file->stop_waiting);
    sigaddset(&file->stop_waiting, SIGUSR2);
    pthread_sigmask(SIG_BLOCK, &file->stop_waiting, NULL);
    if (file->directory != NONE && claim_temporary(file))
        return file;
    state_file_close(file);
    return NULL;
}

void state_file_close(struct state_file *file)
{
    if (file == NULL)
        return;
    release_temporary(file);
    if (file->directory != NONE)
        close(file->directory);
    free(file->temporary_path);
    free(file);
}

/* ---- Loading ---- */

static bool read_bytes(void *context, char *bytes, size_t length)
{
    struct transfer *transfer = context;

    report_progress(transfer, (unsigned)(transfer->done * 100 / LARGER(transfer->size, 1)));
    if (poll(&(struct pollfd){transfer->stop_descriptor, POLLIN, 0}, 1, 0) > 0)
        transfer->error = ECANCELED;
    while (length > 0 && transfer->error == 0) {
        ssize_t count = read(transfer->descriptor, bytes, length);
        if (count <= 0) {
            transfer->error = count < 0 ? errno : 0;
            return false;
        }
        bytes += count;
        length -= (size_t)count;
        transfer->done += (uint64_t)count;
    }
    return length == 0;
}

static void report_load(const struct transfer *transfer, const struct state_report *report)
{
    const char *path = transfer->path;

    if (report->clock_back_ms > 0)
        log_warning("state file %s: the clock has gone back: it is %" PRIu64 " s before the time "
                    "of the save, so items may outlive their TTLs",
                    path, ROUND_UP(report->clock_back_ms, 1000) / 1000);
    if (report->too_large > 0)
        log_warning("state file %s: dropped %" PRIu64 " items that are larger than -I", path,
                    report->too_large);
    if (report->evicted > 0)
        log_warning("state file %s: evicted %" PRIu64 " items that do not fit in -m", path,
                    report->evicted);
    log_warning("state file %s: loaded %" PRIu64 " items in %.2f s, after a stop of %" PRIu64 " s",
                path, report->items - report->too_large - report->evicted, seconds_taken(transfer),
                report->stopped_ms / 1000);
    if (report->waits)
        log_warning("state file %s: the peer may have served since it was saved; waiting for the "
                    "peer with the client ports closed (SIGUSR2 ends the wait)",
                    path);
    systemd_notify(report->waits ? "STATUS=waiting for the peer, which may have newer data"
                                 : "STATUS=");
}

static enum state_file_outcome report_failure(const struct transfer *transfer,
                                              enum state_outcome outcome)
{
    if (transfer->error == ECANCELED)
        return STATE_FILE_INTERRUPTED;
    if (transfer->error != 0) {
        log_warning("cannot read the state file %s: %s", transfer->path, strerror(transfer->error));
        return STATE_FILE_FAILED;
    }
    if (outcome == STATE_NEEDS_PEER) {
        log_warning("cannot use the state file %s: a peer may have served since it was saved, and "
                    "replication is off; turn it on, or remove the file",
                    transfer->path);
        return STATE_FILE_FAILED;
    }
    log_warning("state file %s: %s byte %" PRIu64 "; starting empty", transfer->path,
                outcome == STATE_CUT_SHORT ? "it is torn: cut short at"
                                           : "it is damaged: a bad checksum or frame before",
                transfer->done);
    return STATE_FILE_NOTHING;
}

enum state_file_outcome state_file_load(struct state_file *file, struct replication *replication,
                                        int stop_descriptor)
{
    if (file == NULL)
        return STATE_FILE_NOTHING;
    struct transfer transfer = {file->path, "loading", NONE, stop_descriptor,
                                .started_ms = clock_steady_ms()};
    struct state_report report;
    struct stat status;

    if (!open_existing(file->path, &transfer.descriptor))
        return STATE_FILE_FAILED;
    if (transfer.descriptor == NONE) {
        log_event("state file %s: there is none; starting empty", file->path);
        return STATE_FILE_NOTHING;
    }
    transfer.size = fstat(transfer.descriptor, &status) == 0 ? (uint64_t)status.st_size : 0;
    enum state_outcome loaded = replication_load(
        replication, clock_read(), &(struct state_source){read_bytes, &transfer}, &report);
    enum state_file_outcome outcome =
        loaded == STATE_OK ? STATE_FILE_LOADED : report_failure(&transfer, loaded);
    close(transfer.descriptor);
    if (outcome != STATE_FILE_LOADED && outcome != STATE_FILE_NOTHING)
        return outcome;
    if (unlink(file->path) != 0 || fsync(file->directory) != 0) {
        log_warning("cannot remove the state file %s, which must not be loaded twice: %s",
                    file->path, strerror(errno));
        return STATE_FILE_FAILED;
    }
    if (outcome == STATE_FILE_LOADED)
        report_load(&transfer, &report);
    return outcome;
}

void state_file_check_signal(struct state_file *file, struct replication *replication)
{
    if (file != NULL && sigtimedwait(&file->stop_waiting, NULL, &(struct timespec){0}) > 0)
        replication_stop_waiting(replication);
}

/* ---- Saving ---- */

static bool write_bytes(void *context, const char *bytes, size_t length)
{
    struct transfer *transfer = context;
    uint64_t before = transfer->done;

    while (length > 0) {
        ssize_t count = write(transfer->descriptor, bytes, length);
        if (count < 0) {
            transfer->error = errno;
            return false;
        }
        bytes += count;
        length -= (size_t)count;
        transfer->done += (uint64_t)count;
    }
    if (transfer->done / WRITEBACK_BYTES != before / WRITEBACK_BYTES)
        sync_file_range(transfer->descriptor, 0, 0, SYNC_FILE_RANGE_WRITE);
    return true;
}

static void note_saved(void *context, unsigned percent, uint64_t items)
{
    struct transfer *transfer = context;

    transfer->items = items;
    report_progress(transfer, percent);
}

bool state_file_save(struct state_file *file, struct replication *replication)
{
    if (file == NULL)
        return true;
    struct transfer transfer = {file->path, "saving", .started_ms = clock_steady_ms()};

    /* Under a limit on the size of files, a write then fails like one to a full disk. */
    (void)signal(SIGXFSZ, SIG_IGN);
    /* Either name may have changed hands during the run. */
    if (!has_name(file->temporary, file->temporary_path)) {
        release_temporary(file);
        if (!claim_temporary(file))
            return false;
    }
    if (!is_ours_or_absent(file->path))
        return false;

    transfer.descriptor = file->temporary;
    if (replication_save(replication, clock_read(),
                         &(struct state_sink){write_bytes, &transfer, note_saved}) &&
        (fsync(file->temporary) != 0 || rename(file->temporary_path, file->path) != 0 ||
         fsync(file->directory) != 0))
        transfer.error = errno;
    if (transfer.error != 0)
        log_warning("cannot save the state file %s: %s", file->path, strerror(transfer.error));
    else
        log_warning("state file %s: saved %" PRIu64 " items in %.2f s", file->path, transfer.items,
                    seconds_taken(&transfer));
    return transfer.error == 0;
}
