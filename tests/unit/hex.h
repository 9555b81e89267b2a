/* Golden bytes, written as hexadecimal digits with spaces anywhere between the bytes. */
#ifndef TESTS_UNIT_HEX_H
#define TESTS_UNIT_HEX_H

#include <stdlib.h>

#include "base/buffer.h"

/* The caller frees the bytes. */
static inline struct buffer from_hex(const char *hex)
{
    struct buffer bytes = {0};
    for (; *(hex += strspn(hex, " ")) != '\0'; hex += 2)
        buffer_append(&bytes, &(char){(char)strtoul((char[]){hex[0], hex[1], 0}, NULL, 16)}, 1);
    return bytes;
}

#endif
