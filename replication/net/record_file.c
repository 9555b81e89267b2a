#include "replication/net/record_file.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

const char *record_file_read(const char *path, struct witness_record *record)
{
    char text[WITNESS_RECORD_SIZE];
    int file = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);

    *record = (struct witness_record){0};
    if (file < 0)
        return errno == ENOENT ? NULL : strerror(errno);
    ssize_t length = read(file, text, sizeof text);
    const char *error = length < 0 ? strerror(errno) : NULL;
    close(file);
    if (error == NULL && !witness_record_parse(text, (size_t)length, record))
        return "it is damaged, or is not a witness's file of this version";
    return error;
}

static const char *directory_of(const char *path, char copy[PATH_MAX])
{
    (void)snprintf(copy, PATH_MAX, "%s", path);
    return dirname(copy);
}

/* Takes what open returned. Writes the text, if there is any, and waits for the disk. */
static const char *sync_and_close(int file, const char *text, size_t length)
{
    if (file < 0)
        return strerror(errno);
    errno = ENOSPC; /* a short write sets none */
    bool synced = (length == 0 || write(file, text, length) == (ssize_t)length) && fsync(file) == 0;
    const char *error = synced ? NULL : strerror(errno);
    close(file);
    return error;
}

const char *record_file_write(const char *path, const struct witness_record *record)
{
    char text[WITNESS_RECORD_SIZE];
    char name[PATH_MAX];
    size_t length = witness_record_format(record, text);

    if (snprintf(name, sizeof name, "%s.new", path) >= (int)sizeof name)
        return strerror(ENAMETOOLONG);
    const char *error = sync_and_close(
        open(name, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC, 0600), text, length);
    if (error != NULL)
        return error;
    if (rename(name, path) != 0)
        return strerror(errno);
    return sync_and_close(open(directory_of(path, name), O_RDONLY | O_DIRECTORY | O_CLOEXEC), NULL,
                          0);
}

const char *record_file_check_writable(const char *path)
{
    char name[PATH_MAX];
    return access(directory_of(path, name), R_OK | W_OK | X_OK) == 0 ? NULL : strerror(errno);
}
