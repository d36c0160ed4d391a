# shellcheck shell=sh
# Sourced after lib.sh by the suites that disturb I/O in flight.

# start_load NSID: one run of fio that goes on until stop_load, and checks what it has written as it goes. The device
# holds some commands back, so that whatever happens finds a few outstanding, and so that fio leaves the processor free.
start_load() {
    load_stat=$(sysfs_of "$1")/stat
    ctl fault add --nsid "$1" --delay 100ms --probability 0.3 >/dev/null
    rm -f /tmp/stop
    verify "$1" --time_based --runtime=900 --verify_backlog=32 --iodepth=8 --size=4m --bsrange=4k-32k \
        --clocksource=clock_gettime --disk_util=0 --aux-path=/tmp --trigger-file=/tmp/stop >/tmp/fio.log 2>&1 &
    load=$!
    trap 'touch /tmp/stop; cat /tmp/fio.log' EXIT
    load_goes_on
}

# 80 commands take in a round of writes and the reads that check them.
load_goes_on() { load_beyond 0 && eventually load_beyond $((done_so_far + 80)); }

load_beyond() {
    read -r load_reads _ _ _ load_writes _ <"$load_stat"
    done_so_far=$((load_reads + load_writes))
    [ $done_so_far -ge "$1" ]
}

# Fails if fio has met an error, or has read nothing back.
stop_load() {
    load_goes_on
    touch /tmp/stop
    wait "$load"
    trap - EXIT
    grep 'err= 0' /tmp/fio.log
    grep 'READ:' /tmp/fio.log
    ctl fault clear
}

# path_of CONTROLLER NSID: the folder in sysfs of that path to the namespace.
path_of() { dirname "$(grep -lx "$2" "$(sysfs_of "$1")"/nvme*/nsid)"; }

io_policy() { echo "$1" >"$(echo /sys/class/nvme-subsystem/*)/iopolicy"; }

written_beyond() { [ "$(smart "$1" host_write_commands)" -gt "$2" ]; }

# carries CONTROLLER: by the device's own count, writes are succeeding there.
carries() { eventually written_beyond "$1" $(($(smart "$1" host_write_commands) + 16)); }
