#!/bin/sh
# The guest's first process: waits for the namespaces, runs the job and reports how it ended.
#
# Serial ports: 0 the kernel's console, 1 the job's output (or the shell), 2 its errors, 3 reports.
export PATH=/usr/bin:/work HOME=/work
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr
exec 3>/dev/ttyS3

finish() {
    echo "$1" >&3
    # Setting a port's modes waits until it has sent everything.
    for port in 1 2 3; do stty -F /dev/ttyS$port raw; done
    poweroff -f
}

count() { if [ -e "$1" ]; then echo $#; else echo 0; fi; }

controllers_live() {
    for class in /sys/bus/pci/devices/*/class; do
        read -r code <"$class"
        [ "$code" = 0x010802 ] || [ "$code" = 0x010803 ] || continue
        state=
        for file in "${class%class}"nvme/nvme*/state; do [ -e "$file" ] && read -r state <"$file"; done
        [ "$state" = live ] || return 1
    done
}

# Gives up after 20 seconds without a new namespace.
wait_for_namespaces() {
    seen=0 quiet=0
    while [ $quiet -lt 400 ]; do
        now=$(count /dev/ng*)
        [ "$now" = "$seen" ] || quiet=0
        seen=$now
        if controllers_live; then
            if [ -n "$nodes" ]; then [ "$seen" -ge "$nodes" ]; else [ $quiet -ge 10 ]; fi && return
        fi
        quiet=$((quiet + 1))
        sleep 0.05
    done
    return 1
}

nodes=
# shellcheck source=/dev/null
. /etc/job
# Linux's driver does not claim administrative controllers by itself.
for class in /sys/bus/pci/devices/*/class; do
    read -r code <"$class"
    [ "$code" = 0x010803 ] || continue
    device=${class%/class}
    echo nvme >"$device/driver_override"
    echo "${device##*/}" >/sys/bus/pci/drivers_probe
done
[ "$nodes" = none ] || wait_for_namespaces || finish "missing $seen"
cd /work || finish "exit 126"
echo started >&3

if [ $# -eq 0 ]; then
    setsid sh -c 'exec sh -i </dev/ttyS1 >/dev/ttyS1 2>&1' 3>&-
    finish "exit $?"
fi

# Pipes, so that the job sees no terminal and its bytes pass unchanged.
stty -F /dev/ttyS1 raw -echo
stty -F /dev/ttyS2 raw -echo
mkfifo /run/out /run/err
cat /run/out >/dev/ttyS1 &
out=$!
cat /run/err >/dev/ttyS2 &
err=$!
(exec "$@") </dev/null >/run/out 2>/run/err 3>&-
status=$?
# Whatever the job left running would hold the pipes open.
for process in /proc/[0-9]*; do
    case ${process#/proc/} in 1 | "$out" | "$err") ;; *) kill -9 "${process#/proc/}" 2>/dev/null ;; esac
done
wait $out $err
finish "exit $status"
