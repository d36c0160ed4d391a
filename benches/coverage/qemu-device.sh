#!/usr/bin/env bash
# Usage: qemu-device.sh FOLDER
# Prints, one to a line, the options of `nvreach vm` for QEMU's own device with all that it has and Linux can use.
# It makes the images in FOLDER.
set -euo pipefail
folder=$1 images=0 ports=0

qemu() { printf -- '--qemu-arg=%s\n' "$@"; }

# controller NAME PROPERTIES: behind a root port, as ours are.
controller() {
    ports=$((ports + 1))
    qemu -device "pcie-root-port,id=port-$1,slot=$ports,addr=$((ports + 9)).0,io-reserve=0"
    qemu -device "nvme,id=$1,bus=port-$1,$2"
}

# namespace CONTROLLER NSID PROPERTIES
namespace() {
    local image=$folder/$((images += 1)).img
    rm -f "$image"
    truncate -s 72M "$image"
    qemu -drive "file=${image//,/,,},format=raw,if=none,id=image$images,discard=unmap"
    qemu -device "nvme-ns,drive=image$images,bus=$1,nsid=$2,$3"
}

large=logical_block_size=4096,physical_block_size=4096
rich=cmb_size_mb=16,mdts=9,zoned.zasl=5,ocp=on,atomic.awun=7,atomic.awupf=7
sriov=sriov_max_vfs=2,sriov_vq_flexible=4,sriov_vi_flexible=2

qemu -device nvme-subsys,id=shared,nqn=shared
controller c0 "serial=shared,subsys=shared,$rich"
controller c1 "serial=shared,subsys=shared,$rich"
atomic=atomic.nawun=7,atomic.nawupf=7,atomic.nabsn=15,atomic.nabspf=15
namespace c0 1 "$large,$atomic,nguid=auto,eui64-default=on,uuid=auto"
namespace c0 2 "$large,ms=8,pi=1,nguid=auto"
namespace c0 3 "$large,ms=64,pi=2,pif=2,eui64-default=on"
namespace c0 4 ms=8,mset=1,pi=3
namespace c0 5 "$large,zoned=on,zoned.zone_size=8M,zoned.zone_capacity=6M,zoned.max_open=4,zoned.max_active=6"
namespace c0 6 "$large,ms=8,pi=3,pil=1"
namespace c0 7 "$large,ms=16,pi=3,pif=2"
namespace c0 8 ms=16,atomic.nawun=7,atomic.nawupf=7,atomic.nabsn=15,atomic.nabspf=15,atomic.nabo=1
namespace c0 10 shared=off
namespace c1 11 shared=off
namespace c0 12 detached=on

# A subsystem with placement can have no zones, so it is one of its own.
qemu -device nvme-subsys,id=placed,nqn=placed,fdp=on,fdp.nruh=4,fdp.runs=4M
controller c2 "serial=placed,subsys=placed,$sriov"
namespace c2 1 "$large,fdp.ruhs=0-3"

printf '%s\n' --no-device
