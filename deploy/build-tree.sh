# shellcheck shell=bash
# Sourced by the scripts that build outside the source tree.

source_dir=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
build_root=${BUILD_ROOT:-$source_dir/.build}
configure_dir=$source_dir

# Autotools refuses to build elsewhere from a tree that has been configured in place. Such a tree
# is built from links to its sources, and what the user built in it stays as it is.
if [ -e "$source_dir/config.status" ]; then
    build_root=$build_root/linked
    configure_dir=$build_root/source
fi

link_sources() {
    mkdir -p "$configure_dir"
    find "$configure_dir" -xtype l -delete
    find "$source_dir"/{Makefile.am,configure.ac,README.md,LICENSE,.clang-*,.dockerignore,.flake8} \
        "$source_dir"/{src,replication,tests,deploy,docs} -name .deps -prune -o -type f \
        ! -name '*.o' ! -name .dirstamp ! -name '*.log' ! -name '*.trs' -print |
        while IFS= read -r file; do
            local link=$configure_dir${file#"$source_dir"}
            # Programs are the one product of a build that no name gives away.
            [ -L "$link" ] || { [ -x "$file" ] && ! grep -qI . "$file"; } ||
                { mkdir -p "${link%/*}" && ln -s "$file" "$link"; }
        done
}

generate_configure() {
    [ "$configure_dir" = "$source_dir" ] || link_sources
    [ -x "$configure_dir/configure" ] || autoreconf --install "$configure_dir"
}

# configure_in DIRECTORY [ARGUMENT...], unless that has been done.
configure_in() {
    [ ! -e "$1/Makefile" ] || return 0
    mkdir -p "$1"
    # By a relative path, because configure refuses one with a space in it.
    (cd "$1" && "$(realpath --relative-to=. "$configure_dir")/configure" "${@:2}")
}
