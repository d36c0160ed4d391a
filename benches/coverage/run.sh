#!/usr/bin/env bash
# Usage: run.sh [PART...]
# The figures of docs/coverage.md. It measures the parts named, by default all, and keeps the others from the last run.
# RESULTS may name the folder for logs and listings.
set -euo pipefail
here=$(realpath "$(dirname "$0")")
root=${here%/benches/coverage}
target=${CARGO_TARGET_DIR:-$root/target}
results=$(realpath -m "${RESULTS:-$target/coverage}")
fail() { echo "run.sh: $*" >&2; exit 1; }

# A column is a list of parts, whose counts add up.
parts=(qemu qemu-setups ours events setups faults)
columns=(qemu qemu+qemu-setups ours ours+events ours+events+setups ours+events+setups+faults)
[ $# -gt 0 ] || set -- "${parts[@]}"
for part; do [[ " ${parts[*]} " == *" $part "* ]] || fail "the parts are ${parts[*]}"; done
cargo build --quiet --release --manifest-path "$root/Cargo.toml"
PATH=$(realpath "$target/release"):$PATH
kernel=$("$root/tests/guest/build-kernel.sh" gcov "$here/kernel.config")
# The workload needs these programs of util-linux, which the guest lacks.
packages=$(nvreach fetch --package util-linux,util-linux-extra,libblkid1,libcap-ng0 --alone) tools=$results/tools
mkdir -p "$tools"
cp -L "$packages"/usr/{sbin/{blkdiscard,blkpr,blkzone},bin/setpriv} "$tools/"
cp -L "$packages"/usr/lib/x86_64-linux-gnu/{libblkid.so.1,libcap-ng.so.0} "$tools/"
gcc -static -O -Wall -o "$results/ioctls" "$here/ioctls.c"

measured() { compgen -G "$results/$1/run-*" >/dev/null; }
count() { FILES='pci.c core.c multipath.c pr.c zns.c ioctl.c hwmon.c sysfs.c' "$root/recipes/coverage.sh" "$kernel" "$@"; }

# boot NAME SCRIPT STEPS [VM-OPTION...]: one guest on the part's device.
boot() {
    local folder=$results/$part device steps
    read -ra steps <<<"${3//$'\n'/ }"
    if [[ $part = qemu* ]]; then
        mapfile -t device < <("$here/qemu-device.sh" "$folder")
    else
        device=("$("$here/our-device.sh" "$folder")")
        # QEMU's device always offers shadow doorbells, and ours only so.
        [ "$1" != iommu ] || device+=(--doorbells trapped)
    fi
    echo "$part: $1" >&2
    count "$folder" "${device[@]}" "${@:4}" --hotplug --allow-warnings --boot-timeout 120 --timeout 1800 --console "$folder/$1.console" \
        --add "$here/guest" --add "$tools" --add "$results/ioctls" -- sh "guest/$2" "${steps[@]}" >"$folder/$1.log" 2>&1 ||
        fail "the guest failed; see $folder/$1.log"
    find "$folder" -name '*.img' -delete
}

workload() {
    boot plain workload.sh 'attributes temperatures block_io large_io zones passthrough unprivileged partitions
        reservations administration namespaces paths last_path resets firmware power virtual_functions' \
        --cpus 2 --append pcie_aspm=force
    boot parameters workload.sh 'queue_parameters single_path quirks' --cpus 2
    boot iommu workload.sh 'block_io large_io passthrough firmware' --cpus 2 --iommu
    boot bounced workload.sh 'large_io passthrough' --cpus 2 --append 'swiotlb=force pci=nomsi'
}

# setups qemu|ours: in a shell of its own, which ends the servers.
setups() (
    local drives options topology servers=()
    # The path of a socket must be short.
    drives=$(mktemp -d)
    trap 'kill "${servers[@]}" 2>/dev/null || true; wait; rm -r "$drives"' EXIT
    mapfile -t options < <("$here/setups.sh" "$1" "$drives")
    for topology in "$drives"/*.toml; do
        [ -e "$topology" ] || continue
        nvreach serve "$topology" --run-dir "${topology%.toml}" >"$topology.ready" &
        servers+=($!)
        until [ -s "$topology.ready" ]; do
            kill -0 $! || fail "cannot serve $(cat "$topology")"
            sleep 0.1
        done
    done
    boot setups workload.sh every_drive --cpus 4 --namespaces 0 "${options[@]}"
)

for part; do
    rm -rf "${results:?}/$part"
    mkdir "$results/$part"
    case $part in
        qemu | ours) workload ;;
        qemu-setups) setups qemu ;;
        setups) setups ours ;;
        events) boot events events.sh '' --cpus 2 ;;
        faults) boot faults faults.sh '' --cpus 2 --append pcie_aspm=force ;;
    esac
done

# Each column's folder under `sums` has its listings.
rm -rf "$results/sums"
for sum in "${columns[@]}"; do
    measured "${sum##*+}" || continue
    mkdir -p "$results/sums/$sum"
    for part in ${sum//+/ }; do
        ! measured "$part" || cp -r "$results/$part"/run-* "$results/sums/$sum/"
    done
    count "$results/sums/$sum" | sed "1d; s/^/${sum##*+} /"
done | awk '
    !($1 in seen) { seen[$1]; columns[++width] = $1 }
    !($2 in lines) { files[++height] = $2 }
    { lines[$2] = $3; ran[$1, $2] = $4 }
    function row(name, total, format, file, divisor,    at) {
        printf "%-12s %6s", name, total
        for (at = 1; at <= width; at++) printf format, ran[columns[at], file] / divisor
        print ""
    }
    END {
        printf "%-12s %6s", "FILE", "LINES"
        for (at = 1; at <= width; at++) {
            heading = toupper(columns[at])
            if (heading !~ /^(QEMU|OURS)$/) sub(/^(QEMU-)?/, "+", heading)
            printf " %8s", heading
        }
        print ""
        for (at = 1; at <= height; at++) row(files[at], lines[files[at]], " %8d", files[at], 1)
        row("share", "", " %7.1f%%", "all", lines["all"] / 100)
        if ("qemu" in seen) row("over QEMU", "", " %7.3fx", "all", ran["qemu", "all"])
        if ("qemu-setups" in seen) row("over +SETUPS", "", " %7.3fx", "all", ran["qemu-setups", "all"])
    }'
