#!/usr/bin/env bash
# Usage: [NVREACH_GUEST_ARCH=aarch64] launch.sh QEMU KERNEL IMAGE DIR KERNEL-ARGUMENTS MEMORY [QEMU-ARGUMENT...]
# Boots an image from build-image.sh; the QEMU arguments give it its NVMe device.
# The job's output comes on standard output. DIR receives `console` (the kernel's output),
# `stderr` (the job's errors) and `report` ("started", then "exit N").
# If DIR has a FIFO named `sizes`, each line "ROWS COLUMNS" in it resizes the shell's terminal.
set -euo pipefail
qemu=$1 kernel=$2 image=$3 dir=${4//,/,,} append=$5 memory=$6 arch=${NVREACH_GUEST_ARCH:-x86_64} sizes=
[ ! -p "$4/sizes" ] || sizes=,input-path=$dir/sizes
shift 6

accel=(-accel tcg)
if [ "$arch" = aarch64 ]; then
    # This processor has both page sizes. The board has too few serial ports, so a card adds them.
    console=ttyAMA0
    machine=(-machine 'virt,gic-version=3,memory-backend=ram' -cpu cortex-a76 -serial chardev:console
        -device 'pci-serial-4x,addr=1f.0,chardev2=out,chardev3=err,chardev4=report')
else
    # Without RDRAND the kernel has no seed, and hashes its pool afresh for each random number of the boot.
    [[ " $append " == *' nordrand '* ]] || accel+=(-cpu 'qemu64,+rdrand')
    # Nested machines may offer a /dev/kvm that opens and then hangs, so ask the CPU as well.
    if [ -z "${NVREACH_NO_KVM:-}" ] && [ -w /dev/kvm ] && grep -qwE 'vmx|svm' /proc/cpuinfo; then
        accel=(-accel kvm -accel tcg -cpu max)
    fi
    # strict=on keeps SeaBIOS from probing every NSID of a device that it will not boot from.
    # reboot-timeout=0 ends the run when it finds nothing to boot.
    console=ttyS0
    machine=(-machine 'q35,memory-backend=ram,sata=off' -boot 'strict=on,reboot-timeout=0'
        -device 'isa-serial,chardev=console,index=0' -device 'isa-serial,chardev=out,index=1'
        -device 'isa-serial,chardev=err,index=2,irq=5' -device 'isa-serial,chardev=report,index=3,irq=7')
fi

exec "$qemu" "${accel[@]}" -nodefaults -no-user-config -display none -no-reboot \
    -object "memory-backend-memfd,id=ram,size=$memory,share=on" \
    -kernel "$kernel" -initrd "$image" -append "console=$console quiet panic=-1 oops=panic no_timer_check $append" \
    -chardev "file,id=console,path=$dir/console" -chardev stdio,id=out,signal=off \
    -chardev "file,id=err,path=$dir/stderr" -chardev "file,id=report,path=$dir/report$sizes" \
    "${machine[@]}" "$@"
