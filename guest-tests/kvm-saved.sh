#!/bin/sh
# In the same guest as kvm-host.sh: saves a guest of its own on KVM, and loads it again. Under KVM a guest's interrupts
# and its clock are restored in ways of their own.
set -eu
exec 2>&1
export TMPDIR=/run
unset NVREACH_NO_KVM
modprobe kvm_amd
echo always >/sys/kernel/mm/transparent_hugepage/shmem_enabled

# The host's own saved guests are of no use here.
saved=$NVREACH_CACHE/nvreach-parts-1/saved-0
mkdir -p "$saved"
mount -t tmpfs -o mode=700 saved "$saved"

# shellcheck disable=SC2016 # that guest expands it
job='. guest-tests/lib.sh
    { logged "Hypervisor detected: KVM"; verify 30 --size=256k; refused 0x4188 copy 10 11; kernel_log_is_clean; } >/dev/null
    echo "$(date +%s) $(cat /proc/sys/kernel/random/boot_id)"'
earlier=
for how in saved loaded; do
    before=$(date +%s)
    found=$(nvreach vm --memory 768MiB --results /run/results --add "$(dirname "$0")" -- sh -ec "$job")
    grep -q "\"how\": \"$how\"" /run/results/result.json
    [ "${found% *}" -ge $((before - 1)) ]
    [ "${found% *}" -le "$(date +%s)" ]
    [ "${found#* }" != "$earlier" ]
    earlier=${found#* }
    echo "ok $how"
done
