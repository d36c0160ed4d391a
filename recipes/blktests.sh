#!/bin/bash
# Usage: blktests.sh CHECKOUT RESULTS [VM-OPTION...] [-- CHECK-ARGUMENT...]
# Runs a built checkout of blktests on the device, and leaves in RESULTS its results and those of `nvreach vm`.
# With no arguments, its `check` runs every test that takes a device. TOPOLOGY may name a file of your own, with
# one namespace; TIMEOUT is the seconds for each test that runs by the clock.
set -eu
fail() { echo "blktests.sh: $*" >&2; exit 2; }
[ $# -ge 2 ] || fail "usage: blktests.sh CHECKOUT RESULTS [VM-OPTION...] [-- CHECK-ARGUMENT...]"
[ -x "$1/check" ] || fail "$1 is not a checkout of blktests"
[ -x "$1/src/openclose" ] || fail "$1 is not built, and some tests would fail for that; see its README"
checkout=$(realpath -- "$1")
mkdir -p -- "$2"
results=$(realpath -- "$2")
shift 2
options=()
while [ $# -gt 0 ] && [ "$1" != -- ]; do options+=("$1") && shift; done
[ $# -eq 0 ] || shift

topology=${TOPOLOGY:-$results/topology.toml}
[ -n "${TOPOLOGY:-}" ] || printf '[[namespace]]\nid = 1\ngroup = 1\nsize = "1GiB"\n' >"$topology"

# in_guest CHECKOUT RESULTS TIMEOUT CHECK-ARGUMENT...
in_guest() {
    cd "$1" || exit
    # blktests cannot read a release such as 7.3.4+deb13, and then drops tests without a word. Show it 7.3.4-deb13.
    real=$(uname -r)
    shown=${real/+/-}
    if [ "$shown" != "$real" ]; then
        ln -s "$real" "/lib/modules/$shown"
        ln -s "config-$real" "/boot/config-$shown"
        printf '#!/bin/sh\n%s "$@" | sed "s/%s/%s/"\n' "$(command -v uname)" "$real" "$shown" >/.nvreach/bin/uname
        chmod +x /.nvreach/bin/uname
    fi
    # The zbd tests ask for this scheduler as "deadline", a name by which Linux cannot find its module.
    modprobe -q mq-deadline 2>/dev/null
    echo 'blktests:*:60999:60999::/:/bin/sh' >>/etc/passwd
    printf 'TEST_DEVS=(/dev/nvme0n1)\nNORMAL_USER=blktests\nTIMEOUT=%q\n' "$3" >/run/blktests.config

    # Where the device does not suit a whole group, its tests would run on null_blk or scsi_debug, and pass there.
    unsuited=(scsi)
    [ "$(cat /sys/block/nvme0n1/queue/zoned)" = host-managed ] || unsuited+=(zbd)
    echo "EXCLUDE=(${unsuited[*]})" >>/run/blktests.config
    for argument in "${@:4}"; do
        name=${argument#tests/}
        if [[ " ${unsuited[*]} " == *" ${name%%/*} "* ]]; then
            echo "blktests.sh: $argument would not run on this device; leave it out" >&2
            exit 2
        fi
    done
    exec ./check --config /run/blktests.config --device-only --output "$2" "${@:4}"
}

# Several tests need a second processor, a hot-plug slot, or a node that is the PCI device's own.
exec nvreach vm "$topology" --host-root --share "$results" --results "$results" \
    --cpus 2 --hotplug --append nvme_core.multipath=N "${options[@]}" \
    -- bash -c "$(declare -f in_guest); in_guest \"\$@\"" bash "$checkout" "$results" "${TIMEOUT:-30}" "$@"
