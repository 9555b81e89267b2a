#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

#include "world.h"

static struct disk *disk(void)
{
    return &system_node()->world->disk;
}

static bool is_simulated(const char *path)
{
    return strncmp(path, DISK_DIRECTORY, strlen(DISK_DIRECTORY)) == 0;
}

static struct file *file_at(const char *path)
{
    return strcmp(path, DISK_RECORD) == 0 ? &disk()->record : &disk()->draft;
}

static bool has_power(void)
{
    if (disk()->fails_in > 0 && --disk()->fails_in == 0)
        disk()->has_failed = true;
    if (disk()->has_failed)
        errno = EIO;
    return !disk()->has_failed;
}

void disk_lose_power(struct world *world)
{
    struct file record = one_in(world, 4) ? world->disk.record : world->disk.safe_record;

    if (!record.synced && one_in(world, 2))
        record.length = 0;
    record.synced = true;
    world->disk = (struct disk){.record = record, .safe_record = record};
}

struct witness_record disk_record(const struct disk *disk)
{
    struct witness_record record;
    return witness_record_parse(disk->record.bytes, disk->record.length, &record)
               ? record
               : (struct witness_record){0};
}

WRAP(int, open, const char *path, int flags, ...)
{
    if (!is_simulated(path)) {
        va_list arguments;
        va_start(arguments, flags);
        mode_t mode = flags & O_CREAT ? va_arg(arguments, mode_t) : 0;
        va_end(arguments);
        return __real_open(path, flags, mode);
    }
    if (flags & O_DIRECTORY)
        return DIRECTORY_DESCRIPTOR;
    struct file *file = disk()->open_file = file_at(path);
    if (flags & O_TRUNC)
        *file = (struct file){.exists = true};
    errno = ENOENT;
    return file->exists ? FILE_DESCRIPTOR : -1;
}

WRAP(ssize_t, read, int descriptor, void *into, size_t room)
{
    if (descriptor != FILE_DESCRIPTOR)
        return __real_read(descriptor, into, room);
    size_t length = SMALLER(room, disk()->open_file->length);
    memcpy(into, disk()->open_file->bytes, length);
    return (ssize_t)length;
}

WRAP(ssize_t, write, int descriptor, const void *bytes, size_t length)
{
    if (descriptor != FILE_DESCRIPTOR)
        return __real_write(descriptor, bytes, length);
    if (!has_power())
        return -1;
    struct file *file = disk()->open_file;
    length = SMALLER(length, sizeof file->bytes - file->length);
    memcpy(file->bytes + file->length, bytes, length);
    file->length += length;
    file->synced = false;
    return (ssize_t)length;
}

WRAP(int, fsync, int descriptor)
{
    if (!has_power())
        return -1;
    if (descriptor == DIRECTORY_DESCRIPTOR)
        disk()->safe_record = disk()->record;
    else
        disk()->open_file->synced = true;
    return 0;
}

WRAP(int, rename, const char *from, const char *to)
{
    if (!has_power())
        return -1;
    *file_at(to) = *file_at(from);
    *file_at(from) = (struct file){0};
    system_node()->world->paths->records_written++;
    return 0;
}

WRAP(int, access, const char *path, int mode)
{
    return is_simulated(path) ? 0 : __real_access(path, mode);
}
