#!/bin/sh
# Usage: kvm-host.sh [VM-OPTION...]
# In a guest that has the host's files and an emulated processor with SVM: boots a guest of its own on KVM, which runs
# kvm.sh. That has a drive for each kind of message and doorbell, and QEMU's own to compare with.
set -eu
tests=$(dirname "$0")
# What QEMU and the servers say goes with the results.
exec 2>&1
export TMPDIR=/run
unset NVREACH_NO_KVM

modprobe kvm_amd
# A nested page fault is very slow under emulation, so the guest gets huge pages.
echo always >/sys/kernel/mm/transparent_hugepage/shmem_enabled

# topology NSID KEYS: prints the name of a new file.
topology() {
    cat >"/run/$1.toml" <<END
namespace = [{ id = $1, group = 1, size = "16MiB" }]
controller = [{ name = "c0", namespaces = [$1] }]
subsystem = { $2 }
END
    echo "/run/$1.toml"
}

# serve NSID KEYS DOORBELLS: prints the value for -device, as a user would paste it.
serve() {
    mkfifo "/run/$1.out"
    nvreach serve "$(topology "$1" "$2")" --doorbells "$3" --run-dir "/run/$1" --print device >"/run/$1.out" &
    read -r arguments <"/run/$1.out"
    eval "set -- $arguments"
    echo "$2"
}

# These take slots 1 to 4, and the drive that `vm` serves takes 5, which has the same line as 1.
for device in "$(serve 2 '' trapped)" "$(serve 3 'msi = true, msix = false' mapped)" \
    "$(serve 4 'msi = true, msix = false' trapped)" nvme,serial=qemu nvme-ns,nsid=5,drive=disk; do
    set -- "$@" --qemu-arg=-device "--qemu-arg=$device"
done
truncate -s 16M /run/disk
# The two processors share our one, and a boot in which they wait for each other is slow. So the second starts later.
nvreach vm "$(topology 1 '')" --cpus 2 --append maxcpus=1 --memory 768MiB --namespaces 5 --deny all --results /run/results \
    --add "$tests" --qemu-arg=-drive --qemu-arg=if=none,id=disk,format=raw,file=/run/disk "$@" -- sh guest-tests/kvm.sh
grep -q '"accelerator": "kvm"' /run/results/result.json
