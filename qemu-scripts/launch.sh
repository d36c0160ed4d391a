#!/usr/bin/env bash
# Usage: launch.sh QEMU KERNEL IMAGE DIR KERNEL-ARGUMENTS MEMORY [QEMU-ARGUMENT...]
# Boots an image from build-image.sh; the QEMU arguments give it its NVMe device.
# The job's output comes on standard output. DIR receives `console` (the kernel's output),
# `stderr` (the job's errors) and `report` ("started", then "exit N").
set -euo pipefail
qemu=$1 kernel=$2 image=$3 dir=${4//,/,,} append=$5 memory=$6
shift 6

# Nested machines may offer a /dev/kvm that opens and then hangs, so ask the CPU as well.
if [ -z "${NVREACH_NO_KVM:-}" ] && [ -w /dev/kvm ] && grep -qwE 'vmx|svm' /proc/cpuinfo; then
    accel=(-accel kvm -accel tcg -cpu max)
else
    accel=(-accel tcg)
fi

# strict=on keeps SeaBIOS from probing every NSID of a device that it will not boot from.
exec "$qemu" "${accel[@]}" -nodefaults -no-user-config -display none -no-reboot -boot strict=on \
    -object "memory-backend-memfd,id=ram,size=$memory,share=on" -machine q35,memory-backend=ram,sata=off \
    -kernel "$kernel" -initrd "$image" -append "console=ttyS0 quiet panic=-1 oops=panic no_timer_check $append" \
    -chardev "file,id=console,path=$dir/console" -device isa-serial,chardev=console,index=0 \
    -chardev stdio,id=out,signal=off -device isa-serial,chardev=out,index=1 \
    -chardev "file,id=err,path=$dir/stderr" -device isa-serial,chardev=err,index=2,irq=5 \
    -chardev "file,id=report,path=$dir/report" -device isa-serial,chardev=report,index=3,irq=7 \
    "$@"
