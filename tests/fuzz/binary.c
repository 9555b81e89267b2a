/* The binary protocol. */
#include "client_input.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    return fuzz_client(DIALECT_BINARY, "", data, size);
}
