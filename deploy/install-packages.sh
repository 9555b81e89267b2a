#!/bin/bash
# Installs those of the listed Debian packages that are missing, through sudo if need be.
# Services that come with them are neither started nor enabled.
#
# Usage: deploy/install-packages.sh LIST...    (a list has one package a line, and # comments)
set -euo pipefail
export LC_ALL=C

readonly policy=/usr/sbin/policy-rc.d

fail() {
    echo "install-packages.sh: $*" >&2
    exit 1
}

installed_packages() {
    dpkg-query --show --showformat '${db:Status-Status} ${Package}\n' |
        sed -n 's/^installed //p' | sort -u
}

# Debian starts a service when it installs it, unless the policy script says 101.
forbid_service_starts() {
    [ ! -e "$policy" ] || return 0
    trap 'rm -f "$policy"' EXIT
    printf '#!/bin/sh\nexit 101\n' >"$policy"
    chmod 755 "$policy"
}

# Otherwise memcached, for one, would take its port at the next boot.
disable_services_of() {
    [ -d /run/systemd/system ] && [ $# -gt 0 ] || return 0
    local unit
    for unit in $(dpkg-query --listfiles "$@" |
        sed -En 's,^(/usr)?/lib/systemd/system/([^/@]+\.(service|socket|timer))$,\2,p'); do
        systemctl disable --now --quiet "$unit" || echo "Could not disable $unit" >&2
    done
}

install_as_root() {
    local before added status=0
    local apt=(apt-get -qq -o DPkg::Lock::Timeout=600 -o Acquire::Retries=3 -o Dpkg::Use-Pty=0)
    before=$(installed_packages)
    forbid_service_starts
    "${apt[@]}" update || echo "Carrying on with the package lists as they are" >&2
    DEBIAN_FRONTEND=noninteractive "${apt[@]}" install --yes --no-install-recommends --no-remove \
        "$@" >/dev/null || status=$?
    mapfile -t added < <(comm -13 <(echo "$before") <(installed_packages))
    disable_services_of "${added[@]}"
    [ "$status" -eq 0 ] || fail "apt-get could not install: $*"
}

[ $# -gt 0 ] || fail "name at least one list of packages"
wanted=$(awk '{ sub(/#.*/, ""); sub(/\r$/, "") } NF { print $1 }' "$@" | sort -u)

if ! command -v apt-get >/dev/null; then
    echo "This system has no apt-get. It needs its equivalents of: ${wanted//$'\n'/ }" >&2
    exit 0
fi

mapfile -t missing < <(comm -23 <(echo "$wanted") <(installed_packages) | grep .)
[ ${#missing[@]} -gt 0 ] || exit 0

if [ "$(id -u)" -ne 0 ]; then
    command -v sudo >/dev/null || fail "no sudo here; as root, run: apt-get install ${missing[*]}"
    echo "Using sudo to install missing packages"
    exec sudo bash "$0" "$@"
fi
echo "Installing ${missing[*]}"
install_as_root "${missing[@]}"
