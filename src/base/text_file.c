#include "base/text_file.h"

#include <ctype.h>
#include <errno.h>
#include <iconv.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/memory.h"

#define UTF8_MARK "\xef\xbb\xbf"

bool starts_with(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

/* Converts the file to UTF-8. If it is not valid UTF-16 it stays as it is, because a random secret
 * may begin with the bytes of a byte-order mark. */
static void convert_from_utf16(struct text_file *file)
{
    iconv_t converter = iconv_open("UTF-8", "UTF-16");
    if ((intptr_t)converter == -1)
        return;
    size_t room = file->length * 2;
    struct text_file converted = {.bytes = memory_allocate(room + 1)};
    char *from = file->bytes;
    char *to = converted.bytes;
    size_t left = file->length;
    bool valid = iconv(converter, &from, &left, &to, &room) != (size_t)-1;
    iconv_close(converter);
    converted.length = (size_t)(to - converted.bytes);
    text_file_free(valid ? file : &converted);
    if (valid)
        *file = converted;
}

static const char *read_stream(struct text_file *file, FILE *stream)
{
    /* Not sized by stat, which knows nothing of a pipe, and not zeroed, to touch few pages. */
    file->bytes = memory_resize(NULL, TEXT_FILE_LIMIT + 2);
    file->length = fread(file->bytes, 1, TEXT_FILE_LIMIT + 1, stream);
    file->bytes[file->length] = '\0';
    if (ferror(stream))
        return strerror(errno);
    return file->length > TEXT_FILE_LIMIT ? "it is larger than 1 MiB" : NULL;
}

const char *text_file_read(struct text_file *file, const char *path)
{
    *file = (struct text_file){0};
    FILE *stream = fopen(path, "re");
    if (stream == NULL)
        return strerror(errno);
    const char *error = read_stream(file, stream);
    (void)fclose(stream);
    if (error != NULL) {
        text_file_free(file);
        return error;
    }
    if (starts_with(file->bytes, "\xff\xfe") || starts_with(file->bytes, "\xfe\xff"))
        convert_from_utf16(file);
    while (starts_with(file->bytes, UTF8_MARK)) {
        file->length -= strlen(UTF8_MARK);
        memmove(file->bytes, file->bytes + strlen(UTF8_MARK), file->length + 1);
    }
    return NULL;
}

char *text_file_next_line(struct text_file *file, size_t *length)
{
    if (file->position >= file->length)
        return NULL;
    char *line = file->bytes + file->position;
    size_t left = file->length - file->position;
    size_t end = 0;
    while (end < left && line[end] != '\n' && line[end] != '\r')
        end++;
    file->position += end + (line[end] == '\r' && line[end + 1] == '\n' ? 2 : 1);
    file->line_number++;
    line[end] = '\0';
    *length = end;
    return line;
}

void text_file_free(struct text_file *file)
{
    if (file->bytes != NULL)
        explicit_bzero(file->bytes, file->length);
    free(file->bytes);
    *file = (struct text_file){0};
}

const char *text_trim(const char *text, size_t *length)
{
    while (*length > 0 && isspace((unsigned char)text[*length - 1]))
        --*length;
    for (; *length > 0 && isspace((unsigned char)*text); --*length)
        text++;
    return text;
}
