#!/usr/bin/env bash
# Usage: run.sh [qemu|ours|events|faults...]
# The figures of docs/coverage.md. It measures the columns named, by default all, and keeps the others from the last run.
# RESULTS may name the folder for logs and listings.
set -euo pipefail
here=$(realpath "$(dirname "$0")")
root=${here%/benches/coverage}
target=${CARGO_TARGET_DIR:-$root/target}
results=$(realpath -m "${RESULTS:-$target/coverage}")
fail() { echo "run.sh: $*" >&2; exit 1; }

[ $# -gt 0 ] || set -- qemu ours events faults
for column; do
    [[ $column =~ ^(qemu|ours|events|faults)$ ]] || fail "usage: run.sh [qemu|ours|events|faults...]"
done
kernel=$("$here/build-kernel.sh")
tools=$("$here/fetch-tools.sh")
cargo build --quiet --release --manifest-path "$root/Cargo.toml"
PATH=$(realpath "$target/release"):$PATH
mkdir -p "$results"
gcc -static -O -Wall -o "$results/ioctls" "$here/ioctls.c"

count() { "$root/recipes/coverage.sh" "$kernel" "$@"; }

# boot NAME SCRIPT STEPS [VM-OPTION...]: one guest on the column's device.
boot() {
    local log=$results/$column/$1 device steps
    read -ra steps <<<"${3//$'\n'/ }"
    if [ "$column" = qemu ]; then
        mapfile -t device < <("$here/qemu-device.sh" "$results/qemu")
    else
        device=("$("$here/our-device.sh" "$results/$column")")
        # QEMU's device always offers shadow doorbells, and ours only so.
        [[ $1 != iommu && $1 != faults ]] || device+=(--doorbells trapped)
    fi
    echo "$column: $1" >&2
    count "$results/$column" "${device[@]}" --cpus 2 --hotplug --timeout 1500 --console "$log.console" "${@:4}" \
        --add "$here/guest" --add "$tools" --add "$results/ioctls" -- sh "guest/$2" "${steps[@]}" >"$log.log" 2>&1 ||
        fail "the guest failed; see $log.log"
    rm -f "$results/$column"/*.img
}

workload() {
    boot plain workload.sh 'attributes temperatures block_io large_io zones passthrough unprivileged partitions
        reservations administration namespaces paths last_path resets firmware power virtual_functions' \
        --append pcie_aspm=force
    boot parameters workload.sh 'queue_parameters single_path quirks'
    boot iommu workload.sh 'block_io large_io passthrough firmware' --iommu
    boot bounced workload.sh 'large_io passthrough' --append 'swiotlb=force pci=nomsi'
}

for column; do
    rm -rf "${results:?}/$column"
    mkdir "$results/$column"
    case $column in
        qemu | ours) workload ;;
        events) boot events events.sh '' ;;
        faults) boot faults faults.sh '' --append pcie_aspm=force ;;
    esac
done

# Each of our columns includes the one before it. Its folder under `sums` has the listings.
rm -rf "$results/sums"
for sum in qemu ours ours+events ours+events+faults; do
    [ -d "$results/${sum##*+}" ] || continue
    mkdir -p "$results/sums/$sum"
    for column in ${sum//+/ }; do
        [ ! -d "$results/$column" ] || cp -r "$results/$column"/run-* "$results/sums/$sum/"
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
        for (at = 1; at <= width; at++) printf " %8s", (columns[at] ~ /events|faults/ ? "+" : "") toupper(columns[at])
        print ""
        for (at = 1; at <= height; at++) row(files[at], lines[files[at]], " %8d", files[at], 1)
        row("share", "", " %7.1f%%", "all", lines["all"] / 100)
        if ("qemu" in seen) row("over QEMU", "", " %7.3fx", "all", ran["qemu", "all"])
    }'
