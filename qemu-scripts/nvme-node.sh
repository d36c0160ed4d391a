#!/bin/sh
# Usage: nvme-node NSID|CONTROLLER
# In the guest: prints the node of a block namespace, or of a controller named as in the topology.
# The numbers in Linux's names are neither NSIDs nor controller IDs, and change from boot to boot.
id=$(grep -nxF -- "${1:?usage: nvme-node NSID|CONTROLLER}" /.nvreach/controllers)
if [ -n "$id" ]; then
    set -- "${id%%:*}" /sys/class/nvme/*/cntlid
else
    set -- "$1" /sys/block/*/nsid
fi
wanted=$1
shift
for file; do
    folder=${file%/*}
    if [ -e "/dev/${folder##*/}" ] && read -r found <"$file" && [ "$found" = "$wanted" ]; then
        echo "/dev/${folder##*/}"
        exit
    fi
done
echo "nvme-node: there is no such block namespace or controller" >&2
exit 1
