/* Binary keys as the meta commands carry them. No state. */
#ifndef PROTOCOL_BASE64_H
#define PROTOCOL_BASE64_H

#include "protocol/protocol.h"

/* Room for the longest key once encoded, and a terminator. */
#define BASE64_KEY_SIZE ((KEY_MAX_LENGTH + 2) / 3 * 4 + 1)

/* `text` is no longer than a key. Returns the decoded length, or 0 if it is not padded base64. */
size_t base64_decode_key(struct word text, char key[KEY_MAX_LENGTH]);
/* Writes the key, encoded if `binary`, into BASE64_KEY_SIZE bytes. Returns the end. */
char *put_key(char *out, struct word key, bool binary);

#endif
