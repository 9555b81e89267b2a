/* Reads a small text file, such as a configuration, in whichever encoding and with whichever line
 * endings an editor saved it. Also two helpers for text. Any thread. */
#ifndef BASE_TEXT_FILE_H
#define BASE_TEXT_FILE_H

#include <stdbool.h>
#include <stddef.h>

#define TEXT_FILE_LIMIT (1024UL * 1024)

struct text_file {
    char *bytes; /* followed by a NUL, and may hold others */
    size_t length;
    size_t position;
    unsigned line_number; /* of the line last returned, from 1 */
};

/* Drops a byte-order mark, and turns marked UTF-16 into UTF-8. Returns NULL, or what is wrong; then
 * there is nothing to free. */
const char *text_file_read(struct text_file *file, const char *path);
/* The next line, without its LF, CR LF or CR and followed by a NUL. It lives in the file, and the
 * caller may change it. NULL at the end. */
char *text_file_next_line(struct text_file *file, size_t *length);
/* Wipes the bytes first: they may be passwords. */
void text_file_free(struct text_file *file);

/* Returns the start of the text without the white space around it, and shortens `*length`. */
const char *text_trim(const char *text, size_t *length);
/* Reads no further than the first byte that differs, so a line ending can stand in for the NUL. */
bool starts_with(const char *text, const char *prefix);

#endif
