/* The meta commands, on a counter `n`, a stale item `s` and an item with a binary key. */
#include "client_input.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    return fuzz_client(
        DIALECT_TEXT, "ms n 2 T100 E7\r\n41\r\nms s 1 F3\r\nx\r\nmd s I E9\r\nms AAE= 1 b\r\ny\r\n",
        data, size);
}
