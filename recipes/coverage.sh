#!/bin/bash
# Usage: coverage.sh TREE RESULTS [VM-OPTION... -- COMMAND...]
# Runs COMMAND in a guest on TREE, a kernel built with gcov, and prints how many lines of the NVMe driver have run.
# Runs with the same RESULTS add up, and with no COMMAND it only prints. RESULTS/FILE.gcov has each line's count.
# GCOV may name the gcov that belongs to the kernel's compiler, and FILES the sources to count if not all, as in
# FILES='pci.c core.c'. The exit status is COMMAND's.
set -euo pipefail
fail() { echo "coverage.sh: $*" >&2; exit 2; }
usage="usage: coverage.sh TREE RESULTS [VM-OPTION... -- COMMAND...]"
[ $# -ge 2 ] || fail "$usage"
driver=drivers/nvme/host
[ -f "$1/$driver/core.gcno" ] || fail "$1 has no $driver/core.gcno: build it with gcov, as docs/recipes.md says"
read -ra gcov <<<"${GCOV:-gcov}"
command -v "${gcov[0]}" >/dev/null || fail "${gcov[0]} is missing"
tree=$(realpath -- "$1")
mkdir -p -- "$2"
results=$(realpath -- "$2")
shift 2

# The counts follow COMMAND's output, since a guest with a shared folder cannot be suspended.
marker='-- the counts of coverage.sh --'
# shellcheck disable=SC2016 # the guest's shell expands it
in_guest='marker=$1 driver=$2
    shift 2
    "$@"
    status=$?
    [ -d /sys/kernel/debug/gcov ] || mount -t debugfs none /sys/kernel/debug
    mkdir /dev/counts
    # These files claim to be empty, so tar cannot take them from where they are.
    find /sys/kernel/debug/gcov -path "*/$driver/*.gcda" | while read -r file; do
        copy=/dev/counts/${file##*/"$driver"/}
        mkdir -p "${copy%/*}"
        cat "$file" >"$copy"
    done
    printf "\n%s\n" "$marker"
    tar -czf - -C /dev/counts . | base64
    exit $status'

# counted RUN...: the objects that have counts in any of these runs, without their endings. The build's own glue for a
# module is not the driver's.
counted() { find "$@" -name '*.gcda' ! -name '*.mod.gcda' ! -name '.*' -printf '%P\n' | sed 's/\.gcda$//' | sort -u; }

status=0
if [ $# -gt 0 ]; then
    options=()
    while [ $# -gt 0 ] && [ "$1" != -- ]; do options+=("$1") && shift; done
    [ $# -ge 2 ] || fail "$usage"
    run=$(mktemp -d "$results/run-XXXXXX")
    nvreach vm --kernel "$tree" "${options[@]}" -- sh -c "$in_guest" sh "$marker" $driver "${@:2}" |
        while IFS= read -r line; do
            if [ "$line" = "$marker" ]; then base64 -d | tar -xzf - -C "$run"; else printf '%s\n' "$line"; fi
        done || status=$?
    if [ ! -s "$run/core.gcda" ]; then
        rm -r "$run"
        echo "coverage.sh: the guest gave no counts" >&2
        exit $((status ? status : 2))
    fi
    # gcov wants the compiler's notes beside the counts.
    while read -r name; do
        cp "$tree/$driver/$name.gcno" "$run/$name.gcno" 2>/dev/null && continue
        echo "coverage.sh: $name.c is left out, as the tree has no $driver/$name.gcno" >&2
        rm "$run/$name.gcda"
    done < <(counted "$run")
fi
compgen -G "$results/run-*/core.gcda" >/dev/null || fail "$results has no runs"

# add_up FILE: writes FILE.gcov from gcov's listing of each run, and prints the lines that have code and those that ran.
# A listing also has the headers, and repeats a line that holds several functions.
add_up() {
    awk -F : -v file="$1" -v listing="$results/$1.gcov" '
        $3 == "Source" && $2 == 0 { path = "/" $NF; wanted = substr(path, length(path) - length(file)) == "/" file; line = 0 }
        !wanted || $2 + 0 <= line { next }
        { line = last = $2 + 0; text[line] = substr($0, length($1 $2) + 3) }
        $1 !~ /-$/ { count[line] += $1 }
        END {
            for (line = 1; line <= last; line++) {
                shown = "-"
                if (line in count) { lines++; ran += count[line] > 0; shown = count[line] ? count[line] : "#####" }
                printf "%9s:%5d:%s\n", shown, line, text[line] >listing
            }
            print file, lines + 0, ran + 0
        }'
}

cd "$tree"
read -ra files <<<"${FILES:-}"
[ ${#files[@]} -gt 0 ] || mapfile -t files < <(counted "$results"/run-* | sed 's/$/.c/')
for file in "${files[@]}"; do
    mkdir -p "$(dirname "$results/$file")"
    for counts in "$results"/run-*/"${file%.c}.gcda"; do
        [ ! -e "$counts" ] || "${gcov[@]}" --stdout "$counts"
    done | add_up "$file"
done | awk '
    function row(name, lines, ran) { printf "%-12s %6d %6d %5.1f%%\n", name, lines, ran, lines ? 100 * ran / lines : 0 }
    BEGIN { printf "%-12s %6s %6s %6s\n", "FILE", "LINES", "RUN", "SHARE" }
    { row($1, $2, $3); lines += $2; ran += $3 }
    END { row("all", lines, ran) }'
exit $status
