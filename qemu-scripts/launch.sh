#!/bin/sh
# Usage: launch.sh QEMU x86_64|aarch64 kvm|tcg KERNEL IMAGE KERNEL-ARGUMENTS DIR [QEMU-ARGUMENT...]
# The board and the serial ports of the guest of `nvreach vm`. The QEMU arguments give it its NVMe device, and its
# memory as the object "ram".
# A comma in DIR must come doubled.
#
#   port      QEMU writes the guest's output to    and reads its input from the FIFO
#   console   DIR/console                          DIR/keys, where Ctrl-A b is a break
#   1         standard output                      standard input
#   2         DIR/stderr                           DIR/script
#   3         DIR/report                           DIR/sizes
set -eu
qemu=$1 arch=$2 accelerator=$3 kernel=$4 image=$5 append=$6 dir=$7
shift 7

if [ "$arch" = aarch64 ]; then
    # This processor has both page sizes. The board has too few serial ports, so a card adds them.
    set -- -accel tcg -machine virt,gic-version=3,memory-backend=ram -cpu cortex-a76 -serial chardev:console \
        -device pci-serial-4x,addr=1f.0,chardev2=out,chardev3=err,chardev4=report "$@"
else
    # strict=on keeps SeaBIOS from probing every NSID of a device that it will not boot from.
    # reboot-timeout=0 ends the run when it finds nothing to boot.
    set -- -machine q35,memory-backend=ram,sata=off -boot strict=on,reboot-timeout=0 \
        -device isa-serial,chardev=console,index=0 -device isa-serial,chardev=out,index=1 \
        -device isa-serial,chardev=err,index=2,irq=5 -device isa-serial,chardev=report,index=3,irq=7 "$@"
    case "$accelerator $append " in
        kvm*) set -- -accel kvm -accel tcg -cpu max "$@" ;;
        *' nordrand '*) set -- -accel tcg "$@" ;;
        # Without RDRAND the kernel has no seed, and hashes its pool afresh for each random number of the boot.
        *) set -- -accel tcg -cpu qemu64,+rdrand "$@" ;;
    esac
fi

exec "$qemu" -nodefaults -no-user-config -display none -no-reboot -kernel "$kernel" -initrd "$image" -append "$append" \
    -chardev "file,id=console,path=$dir/console,input-path=$dir/keys,mux=on,append=on" -chardev stdio,id=out,signal=off \
    -chardev "file,id=err,path=$dir/stderr,input-path=$dir/script" \
    -chardev "file,id=report,path=$dir/report,input-path=$dir/sizes" "$@"
