#!/bin/sh
# Makes Linux time out on a read, fail to abort it, and reset the controller. The read then succeeds.
# shellcheck disable=SC2016 # the guest's shell expands it
exec nvreach vm --timeout 300 --append nvme_core.io_timeout=2 -- sh -ec '
    nvreach ctl --device /dev/nvme0 fault add --opcode read --lba 800..807 --count 1 --drop
    nvreach ctl --device /dev/nvme0 fault add --opcode abort --status 0x4001
    dd if="$(nvme-node 30)" of=/dev/null bs=4096 skip=100 count=1 iflag=direct
    dmesg | grep nvme'
