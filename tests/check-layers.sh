#!/bin/bash
# Fails if a file of the daemon includes a header from a layer above its own.
#
# Usage: tests/check-layers.sh [SOURCE DIRECTORY]
set -euo pipefail
cd "${1:-$(dirname "$0")/..}"

# From the bottom up. A file belongs to the longest entry that its path begins with.
readonly layers=(
    src/base/ src/store/ src/protocol/
    replication/replication.h replication/state.h replication/witness.h
    replication/wire/ replication/core/ replication/net/ replication/
    src/process/ src/options/ src/stats/ src/server/ src/import/ src/control/ src/main.c
)

grep --recursive --line-number --include '*.[ch]' '^#include "' src replication |
    awk -F '[:"]' -v list="${layers[*]}" '
    function height(path,    each, found) {
        for (each in layers)
            if (index(path, layers[each]) == 1 && length(layers[each]) > length(layers[found]))
                found = each
        return found + 0
    }
    function fail(cause) {
        print $1 ":" $2 ": " cause
        failed = 1
    }
    BEGIN { split(list, layers, " ") }
    {
        header = ($4 ~ /^replication\//) ? $4 : "src/" $4
        if (!height($1))
            fail("its folder is not a layer in tests/check-layers.sh")
        else if (!height(header) || header ~ /\.\./)
            fail($4 " is in no layer: name it as FOLDER/FILE.h")
        else if (height(header) > height($1))
            fail($4 " is in a layer above this file")
    }
    END { exit failed }'
