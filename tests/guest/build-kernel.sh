#!/usr/bin/env bash
# Usage: [NVREACH=PROGRAM] build-kernel.sh NAME [FRAGMENT...]
# Prints the path of a kernel's build folder, made from Debian's source package on first use: `make tinyconfig`, with
# nvreach's fragment, tiny.config and the FRAGMENTs. It builds again when one of them has changed.
set -euo pipefail
here=$(realpath "$(dirname "$0")")
say() { printf 'build-kernel.sh: %s\n' "$*" >&2; }
die() { say "$@"; exit 1; }

package=${NVREACH_LINUX_SOURCE:-linux-source-7.3}
fragments=("$here/../../qemu-scripts/kernel.config" "$here/tiny.config" "${@:2}")
tree=$("${NVREACH:-nvreach}" fetch --package "$package" --suite trixie-backports --alone) ||
    die "set NVREACH_LINUX_SOURCE to a package that the mirror has"
source=$tree/source build=$tree/build-$1

need_compilers() {
    local missing=() tool
    for tool in gcc make flex bison bc perl; do command -v $tool >/dev/null || missing+=("$tool"); done
    command -v xz >/dev/null || missing+=(xz-utils)
    echo '#include <gelf.h>' | gcc -E - >/dev/null 2>&1 || missing+=(libelf-dev)
    [ ${#missing[@]} = 0 ] || die "to build the kernel, install ${missing[*]}"
}

unpack() {
    rm -rf "$1" && mkdir "$1"
    tar -xf "$tree/usr/src/$package.tar.xz" -C "$1" --strip-components 1
    # A kernel with gcov has it in the NVMe driver alone.
    # gcov works most counts out from a few, so a count lost between two processors can make a line seem to have run.
    printf '%s\n' 'GCOV_PROFILE := y' 'ccflags-y += -fprofile-update=atomic' >>"$1/drivers/nvme/host/Makefile"
}

compile() {
    make -C "$source" O="$build" tinyconfig &&
        (cd "$build" && "$source/scripts/kconfig/merge_config.sh" -m .config "${fragments[@]}") &&
        make -C "$build" olddefconfig &&
        make -C "$build" -j"$(nproc)"
}

mkdir -p "$build"
exec 8<"$tree"
flock 8
if ! cat "${fragments[@]}" | cmp -s - "$build/built-with"; then
    need_compilers
    [ -d "$source" ] || { unpack "$source.part" && mv "$source.part" "$source"; }
    say "building the kernel in $build, which takes some 16 minutes of one processor"
    compile >"$build/log" 2>&1 || die "the build failed; see $build/log"
    cat "${fragments[@]}" >"$build/built-with"
fi
printf '%s\n' "$build"
