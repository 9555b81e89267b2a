#!/bin/bash
# Turns a dist tarball into a Debian package in the current directory. `make deb` calls it.
set -euo pipefail

tarball=${1:?usage: build-deb.sh twincached-VERSION.tar.gz}
name=$(basename "$tarball" .tar.gz)

if ! command -v dh >/dev/null; then
    echo "make deb needs debhelper: apt-get install debhelper" >&2
    exit 1
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
tar -xzf "$tarball" --no-same-owner -C "$work"
(
    cd "$work/$name"
    cp -R deploy/debian debian
    # The licence and the version each have one home, so these two are made from them.
    cp LICENSE debian/copyright
    cat >debian/changelog <<END
twincached (${name#twincached-}) unstable; urgency=medium

  * Built from the source tree.

 -- $(sed -n 's/^Maintainer: //p' debian/control)  $(date -R -d "@${SOURCE_DATE_EPOCH:-$EPOCHSECONDS}")
END
    env -u MAKEFLAGS -u MAKELEVEL dpkg-buildpackage --build=binary --no-sign
)
mv -v "$work"/twincached_*.deb .
