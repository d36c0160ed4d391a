# shellcheck shell=sh
# What the guest's scripts share. A step tries things whether or not the device has them, and goes on if it is refused.

export LD_LIBRARY_PATH=/work/tools
mkdir -p /tmp
head -c 65536 /dev/urandom >/tmp/data

# steps NAME...: runs these functions, and prints the kernel's messages after each.
steps() {
    for step; do
        echo "== $step, at $(cut -d ' ' -f 1 /proc/uptime) s"
        "$step" 2>&1
        dmesg -c
    done
}

# put VALUE FILE...
put() {
    put_value=$1
    shift
    for put_file; do [ ! -e "$put_file" ] || echo "$put_value" >"$put_file"; done
}

# quiet COMMAND...: shows only its errors, and gives up on it after a minute.
quiet() { timeout -s KILL 60 "$@" >/dev/null; }

# The folders of the first two I/O controllers' PCI functions. Both devices have namespace 1 on both of them.
functions=$(grep -l 0x010802 /sys/bus/pci/devices/*/class | sed 's|/class$||')
first=$(echo "$functions" | sed -n 1p)
second=$(echo "$functions" | sed -n 2p)

# Linux's names change whenever the driver binds again.
# controller FUNCTION prints one such as nvme0; folder and node print its places in /sys and /dev.
controller() { ls "$1/nvme"; }
folder() { echo "/sys/class/nvme/$(controller "$1")"; }
node() { echo "/dev/$(controller "$1")"; }
generic() { echo "/dev/ng${1#/dev/nvme}"; }
attribute() { cat "/sys/block/${1#/dev/}/$2"; }

# The nodes of the namespaces that take block I/O.
disks() {
    for disks_node in /dev/nvme*n*; do
        [ "$(attribute "$disks_node" size 2>/dev/null)" -gt 0 ] 2>/dev/null && echo "$disks_node"
    done
}
is_zoned() { [ "$(attribute "$1" queue/zoned)" != none ]; }

# disk NSID: the node of a namespace in the first controller's subsystem.
disk() {
    for disk_node in $(disks); do
        [ "$(attribute "$disk_node" nsid)" = "$1" ] || continue
        [ "$(attribute "$disk_node" device/subsysnqn)" = "$(cat "$first"/nvme/*/subsysnqn)" ] || continue
        echo "$disk_node"
        return
    done
}

# The node of a namespace with 8 bytes of protection information for each 4 KiB, which Linux checks.
protected_disk() {
    for disk_node in $(disks); do
        [ "$(attribute "$disk_node" integrity/format)" = T10-DIF-TYPE1-CRC ] && echo "$disk_node" && return
    done
}

read_block() { quiet dd if="$1" of=/dev/null bs=4096 count=1 skip="${2:-0}" iflag=direct status=none; }
write_block() { quiet dd if=/tmp/data of="$1" bs=4096 count=1 seek="${2:-0}" oflag=direct status=none; }
run_fio() { quiet fio --thread --direct=1 --size=1m --iodepth=8 --ioengine=io_uring --continue_on_error=all "$@"; }

# Waits, for up to half a minute, until no controller is starting or being reset, and then for the scans.
settle() {
    for _ in $(seq 150); do
        grep -qE 'new|resetting|connecting' /sys/class/nvme/*/state 2>/dev/null || break
        sleep 0.2
    done
    sleep 1
}

reset() { put 1 "$(folder "$1")/reset_controller"; }
rescan() { put 1 "$(folder "$1")/rescan_controller" && sleep 1; }
unbind() { put "${1##*/}" /sys/bus/pci/drivers/nvme/unbind; }
bind() { put "${1##*/}" /sys/bus/pci/drivers/nvme/bind; }
unload() { rmmod nvme nvme_core; }

# reload [CORE-PARAMETERS [PCI-PARAMETERS]]
reload() {
    unload
    # shellcheck disable=SC2086 # several words
    modprobe nvme_core ${1:-} && modprobe nvme ${2:-}
    settle
}

# under_io COMMAND...: runs it while fio reads and writes namespace 1.
under_io() {
    rm -f /tmp/busy*
    fio --thread --name=busy --filename="$(disk 1)" --direct=1 --ioengine=libaio --iodepth=8 --rw=randrw --size=8m \
        --time_based --runtime=120 --rate_iops=100 --continue_on_error=all --exec_prerun='touch /tmp/busy' >/dev/null 2>&1 &
    busy=$!
    for _ in $(seq 100); do [ -e /tmp/busy ] && break; sleep 0.1; done
    "$@"
    kill $busy
    wait $busy
}

# take_down STATE: suspends the devices as for that state, and brings them back a second later.
take_down() {
    put devices /sys/power/pm_test
    put 1 /sys/module/suspend/parameters/pm_test_delay /sys/module/hibernate/parameters/pm_test_delay
    put "$1" /sys/power/state
    settle
}

# Reads every attribute of the driver's.
read_sysfs() {
    find /sys/class/nvme/*/ /sys/class/nvme-subsystem/*/ /sys/module/nvme*/parameters -maxdepth 3 -type f -perm -400 \
        ! -path '*/queue/*' ! -path '*/mq/*' ! -path '*/nvme*n*/power/*' -print0 | xargs -0 cat >/dev/null 2>&1
}

# commit_firmware SLOT ACTION
commit_firmware() {
    { printf 'COVERAGE' && head -c 4088 /dev/zero; } >/tmp/firmware
    quiet nvme fw-download "$(node "$first")" --fw=/tmp/firmware
    quiet nvme fw-commit "$(node "$first")" --slot="$1" --action="$2"
    sleep 1
    settle
}

# For our device only. Requests go through the second controller, so that they work whatever befalls the first.
ctl() { quiet nvreach ctl --device "$(node "$second")" "$@"; }

# The ANA group of namespace 1.
ana_group() {
    for path in "$second"/nvme/*/nvme*n*; do [ "$(cat "$path/nsid")" != 1 ] || cat "$path/ana_grpid"; done
}
