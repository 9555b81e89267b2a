#include "protocol/base64.h"

#include <openssl/evp.h>

#include "protocol/output.h"

size_t base64_decode_key(struct word text, char key[KEY_MAX_LENGTH])
{
    if (text.length == 0 || text.length % 4 != 0)
        return 0;

    /* OpenSSL takes padding anywhere and trims white space, so those are checked here. */
    const char *end = text.bytes + text.length;
    size_t padding = end[-1] != '=' ? 0 : 1U + (end[-2] == '=');
    size_t length = text.length / 4 * 3;
    if (memchr(text.bytes, '=', text.length - padding) != NULL ||
        EVP_DecodeBlock((unsigned char *)key, (const unsigned char *)text.bytes,
                        (int)text.length) != (int)length)
        return 0;
    return length - padding;
}

char *put_key(char *out, struct word key, bool binary)
{
    if (!binary)
        return put_bytes(out, key.bytes, key.length);
    return out +
           EVP_EncodeBlock((unsigned char *)out, (const unsigned char *)key.bytes, (int)key.length);
}
