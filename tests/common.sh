# shellcheck shell=bash
# Sourced by the test scripts: the kinds of build, and how to make them.

# shellcheck source=deploy/build-tree.sh
source "$(dirname "${BASH_SOURCE[0]}")/../deploy/build-tree.sh"

export ASAN_OPTIONS=${ASAN_OPTIONS:-detect_stack_use_after_return=1}
export UBSAN_OPTIONS=${UBSAN_OPTIONS:-print_stacktrace=1}
export TSAN_OPTIONS=${TSAN_OPTIONS:-halt_on_error=1 second_deadlock_stack=1}

# install_build_packages KIND. Check must be there before configure looks for it.
install_build_packages() {
    local lists=("$source_dir/deploy/build-packages.txt" "$source_dir/tests/unit/packages.txt")
    [ "$1" = plain ] || lists+=("$source_dir/tests/sanitizer-packages.txt")
    "$source_dir/deploy/install-packages.sh" "${lists[@]}"
}

# configure_build KIND. Warnings are errors in CI only, so a newer compiler stops no user.
configure_build() {
    local compiler=clang flags
    local checked="-O1 -g -fno-omit-frame-pointer -fno-sanitize-recover=all"
    case $1 in
    plain) compiler=gcc flags="-O2 -g" ;;
    address) flags="$checked -fsanitize=address,undefined" ;;
    thread) flags="$checked -fsanitize=thread" ;;
    fuzz) flags="$checked -fsanitize=address,undefined,fuzzer-no-link" ;;
    dist) compiler=gcc flags=-O0 ;;
    *)
        echo "There is no kind of build named '$1'" >&2
        return 2
        ;;
    esac
    configure_in "$build_root/$1" --quiet CC="$compiler" CFLAGS="$flags${CI:+ -Werror}"
}

# make_in KIND [ARGUMENT...]. V=1 with --silent keeps the list of compiled files out of CI logs.
make_in() {
    make --silent --no-print-directory --directory "$build_root/$1" --jobs "$(nproc)" \
        ${CI:+V=1} "${@:2}"
}

# build KIND: the daemon and the programs of `make check`.
build() {
    configure_build "$1" && make_in "$1" check-programs
}
