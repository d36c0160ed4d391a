#!/usr/bin/env bash
# Usage: setups.sh qemu|ours FOLDER
# More drives of that device, each set up so that Linux treats it in another way, though no command is made to fail.
# Prints, one to a line, the options of `nvreach vm` that add them. Ours are topologies in FOLDER, each of which
# must be served with the run directory of the same name.
set -euo pipefail
folder=$2 drives=0

qemu() { printf -- '--qemu-arg=%s\n' "$@"; }

# The next drive's root port, after those of the first subsystem.
next_port() {
    local address
    printf -v address %x.%x $((20 + drives / 8)) $((drives % 8))
    drives=$((drives + 1))
    qemu -device "pcie-root-port,id=extra$drives,slot=$((drives + 20)),addr=$address,multifunction=on,io-reserve=0"
}

# our_drive SUBSYSTEM-KEYS [NAMESPACE-KEYS]: the keys are separated by semicolons.
our_drive() {
    next_port
    local serial="serial = 'extra$drives';" device
    [[ $1 != *serial* ]] || serial=
    tr ';' '\n' <<<"[subsystem]; $serial $1; [[namespace]]; id = 1; group = 1; size = '24MiB'; ${2:-}" >"$folder/$drives.toml"
    printf -v device '{"driver":"vfio-user-pci","bus":"%s","socket":{"type":"unix","path":"%s"},"x-no-posted-writes":true}' \
        "extra$drives" "$folder/$drives/c0/cntrl"
    qemu -device "$device"
}

# qemu_drive CONTROLLER-PROPERTIES [NAMESPACE-PROPERTIES [SUBSYSTEM-PROPERTIES]]
qemu_drive() {
    next_port
    truncate -s 24M "$folder/$drives.img"
    [ -z "${3:-}" ] || qemu -device "nvme-subsys,id=subsystem$drives,$3"
    qemu -device "nvme,id=drive$drives,bus=extra$drives,serial=extra$drives${3:+,subsys=subsystem$drives},$1"
    qemu -drive "file=${folder//,/,,}/$drives.img,format=raw,if=none,id=extra-image$drives"
    qemu -device "nvme-ns,drive=extra-image$drives,bus=drive$drives,nsid=1,${2:-shared=off}"
}

nguid=0123456789abcdef0123456789abcdef
if [ "$1" = ours ]; then
    our_drive "nvme_version = '1.0'; max_nsid = 4; pci_id = '144d:a802'"
    our_drive "nvme_version = '1.1'; max_nsid = 4; pci_id = '144d:a804'" "eui64 = 'auto'"
    our_drive "nvme_version = '1.2'; pci_id = '144d:a808'" "nguid = 'auto'"
    our_drive "nvme_version = '1.4'; pci_id = '2646:2263'; controller_memory_buffer = '2MiB'" "read_only = true"
    our_drive "pci_id = '144d:a80d'; ana = true; max_transfer = '8KiB'"
    our_drive "pci_id = '1179:0115'; model = 'THNSF5256GPUK TOSHIBA'; power_states = true" "kind = 'zoned'; zone_size = '3MiB'"
    our_drive "pci_id = '144d:a821'" "kind = 'zoned'; zone_size = '4MiB'"
    # Three with one namespace identifier, and two that claim to be the same controller.
    for _ in 1 2; do our_drive '' "nguid = '$nguid'"; done
    our_drive '' "nguid = '$nguid'; shared = true"
    for _ in 1 2; do our_drive "serial = 'twin'; nqn = 'nqn.2014-08.org.example:twin'"; done
else
    no_uuid=shared=off,uuid=00000000-0000-0000-0000-000000000000
    qemu_drive use-intel-id=on,dbcs=off,max_ioqpairs=1,msix_qsize=1,mqes=1
    qemu_drive cmb_size_mb=2,legacy-cmb=on,mqes=4095 "$no_uuid,eui64-default=on"
    qemu_drive cmb_size_mb=2,mqes=4095 "$no_uuid,nguid=auto"
    qemu_drive 'model=THNSF5256GPUK TOSHIBA' shared=off,zoned=on,zoned.zone_size=3M
    qemu_drive zoned.zasl=0 shared=off,zoned=on,zoned.zone_size=4M
    qemu_drive mdts=1 shared=off,logical_block_size=2M,physical_block_size=2M
    qemu_drive ctratt.mem=on fdp.ruhs=0 nqn=groups,fdp=on,fdp.nrg=2,fdp.nruh=2,fdp.runs=4M
    for _ in 1 2; do qemu_drive mdts=7 "shared=off,nguid=$nguid"; done
    qemu_drive mdts=7 "nguid=$nguid" nqn=duplicate
    for _ in 1 2; do qemu_drive serial=twin; done
fi
# Linux has workarounds for some drives in these machines.
qemu -smbios 'type=1,manufacturer=Dell Inc.,product=Precision 5510'
qemu -smbios 'type=2,manufacturer=ASUSTeK COMPUTER INC.,product=PRIME Z370-A'
