/* The text protocol, and the choice of protocol by the first byte. */
#include "client_input.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    return fuzz_client(DIALECT_AUTO, "", data, size);
}
