#!/bin/sh
# Usage: workload.sh STEP...
# The workload, which is the same for every device and never asks which one it has.
# shellcheck disable=SC2317 # the steps are called by name
# shellcheck source=benches/coverage/guest/lib.sh
. /work/guest/lib.sh

attributes() {
    # A namespace asks the device for this only now and then, through whichever of its folders is read first.
    attribute "$(disk 1)" nuse
    read_sysfs
    for value in nonsense 0 1; do
        put $value /sys/class/nvme/*/passthru_err_log_enabled /sys/block/nvme*/passthru_err_log_enabled \
            /sys/class/nvme/*/diag/* "/sys/block/$(basename "$(disk 1)")"/diag/* "$first"/nvme/*/nvme*n1/diag/* \
            /sys/class/nvme/*/hmb /sys/block/nvme*n1/queue/iostats_passthrough
    done 2>/dev/null
    for value in nonsense 30000; do put $value /sys/class/nvme/*/admin_timeout /sys/class/nvme/*/io_timeout; done
    for value in 0 any 1000 20000 100000; do put $value /sys/class/nvme/*/power/pm_qos_latency_tolerance_us; done
    for value in nonsense queue-depth numa; do put $value /sys/module/nvme_core/parameters/iopolicy; done
    put 100 /sys/module/nvme/parameters/poll_queues
}

# With the event enabled, a threshold below the temperature raises it.
temperatures() {
    quiet nvme set-feature "$(node "$first")" --feature-id=0x0b --value=0x102
    put 0 "$first"/nvme/*/hwmon*/temp*_min "$first"/nvme/*/hwmon*/temp*_max
    cat "$first"/nvme/*/hwmon*/temp* >/dev/null
    put 80000 "$first"/nvme/*/hwmon*/temp*_max
    reset "$first"
}

block_io() {
    jobs=
    for disk in $(disks); do
        is_zoned "$disk" || jobs="$jobs --name=mixed --filename=$disk"
    done
    # shellcheck disable=SC2086 # several words
    run_fio --rw=randrw --bsrange=4k-128k --fsync=8 --iodepth_batch=4 $jobs
    for disk in $(disks); do
        is_zoned "$disk" && continue
        quiet tools/blkdiscard --force --length 1M "$disk"
        quiet tools/blkdiscard --force --zeroout --length 64K "$disk"
        quiet dd if="$disk" of=/dev/null bs=4096 count=16 status=none
    done
    run_fio --filename="$(disk 1)" --stonewall \
        --name=small --rw=randrw --bs=4k --size=12m --iodepth=64 --ioengine=libaio \
        --name=unaligned --rw=read --bsrange=4k-16k --iomem_align=512 \
        --name=synced --rw=write --bs=4k --size=64k --sync=dsync \
        --name=atomic --rw=write --bs=16k --atomic=1 \
        --name=polled --rw=randread --hipri \
        --name=trim --rw=randtrim --bs=64k \
        --name=punched --rw=trim --bs=64k --ioengine=falloc --direct=0
}

# Transfers of every shape: few pieces and many, with SGLs and with PRPs.
large_io() {
    put 8 /proc/sys/vm/nr_hugepages
    for file in /sys/block/nvme*/queue/max_hw_sectors_kb; do put "$(cat "$file")" "${file%/*}/max_sectors_kb"; done 2>/dev/null
    for threshold in 0 4096 32768; do
        put $threshold /sys/module/nvme/parameters/sgl_threshold
        run_fio --rw=rw --size=8m --iodepth=1 --stonewall --filename="$(disk 1)" \
            --name=pages --bsrange=8k-1m \
            --name=huge --bs=4m --iomem=mmaphuge --hugepage-size=2m \
            --name=two-pages --bs=8k --io_size=64k --iomem=mmaphuge --hugepage-size=2m \
            --name=merged --filename="$(protected_disk)" --bs=4k --rw=write --size=256k --iodepth=16 --iodepth_batch=16
    done
    for file in "$first"/p2pmem/allocate "$second"/p2pmem/allocate; do
        [ ! -e "$file" ] || run_fio --name=peer --filename="$(disk 1)" --rw=rw --bs=16k --size=64k --iodepth=1 \
            --iomem="mmapshared:$file"
    done
}

zones() {
    for disk in $(disks); do
        is_zoned "$disk" || continue
        run_fio --name=zones --filename="$disk" --zonemode=zbd --rw=write --bs=64k --size=2z --io_size=1m
        for action in open close finish report reset; do quiet tools/blkzone $action --count 1 "$disk"; done
        quiet tools/blkzone open "$disk"
        quiet tools/blkzone report "$disk"
        quiet tools/blkzone reset "$disk"
        quiet nvme zns zone-append "$disk" --zslba=0 --data-size=4096 --data=/tmp/data
        write_block "$disk" 100
        quiet tools/blkzone reset "$disk"
    done
}

passthrough() {
    plain=$(disk 1) protected=$(protected_disk)
    for target in $(disks) /dev/ng*n1 "$(node "$first")"; do quiet ./ioctls "$target"; done
    for target in "$plain" "$(generic "$plain")" "$(node "$first")"; do
        quiet nvme id-ctrl "$target"
        quiet nvme io-passthru "$target" --opcode=2 --namespace-id=1 --data-len=4096 --read --timeout=10000
        quiet nvme io-passthru "$target" --opcode=0 --namespace-id=2
    done
    quiet nvme read "$protected" --data-size=4096 --metadata-size=8 --metadata=/tmp/metadata --data=/tmp/read
    quiet nvme io-passthru "$plain" --opcode=2 --namespace-id=1 --data-len=4096 --metadata-len=8 --read
    quiet nvme io-passthru "$plain" --opcode=0x7c --namespace-id=1
    quiet nvme io-passthru "$plain" --opcode=0 --namespace-id=1 --flags=1
    quiet nvme read "$plain" --start-block=0xffffffff --data-size=4096
    quiet nvme compare "$plain" --start-block=3000 --data-size=4096 --data=/tmp/data
    quiet nvme write-uncor "$plain" --start-block=3001 --block-count=0
    read_block "$plain" 3001
    write_block "$plain" 3001
    quiet nvme copy "$plain" --slbs=0 --blocks=7 --sdlba=64
    run_fio --ioengine=io_uring_cmd --direct=0 --cmd_type=nvme --rw=randrw --bs=4k --size=256k --stonewall \
        --name=plain --filename="$(generic "$plain")" \
        --name=fixed --filename="$(generic "$plain")" --fixedbufs \
        --name=vectored --filename="$(generic "$plain")" --nonvectored=0 \
        --name=polled --filename="$(generic "$plain")" --hipri \
        --name=metadata --filename="$(generic "$protected")" --bs=64k --md_per_io_size=4096 --pi_act=0
}

unprivileged() {
    plain=$(disk 1) admin=$(node "$first")
    chmod 644 "$plain" "$admin"
    for command in "id-ns $plain" "id-ctrl $admin" "list-ns $admin" "smart-log $admin" "read $plain --data-size=4096" \
        "write-zeroes $plain" "reset $admin" "subsystem-reset $admin" "ns-rescan $admin"; do
        # shellcheck disable=SC2086 # several words
        quiet tools/setpriv --reuid=1000 --regid=1000 --clear-groups nvme $command
    done
}

partitions() {
    plain=$(disk 1)
    printf '%s\n' o n p 1 '' +8M w | quiet fdisk "$plain"
    quiet nvme id-ns "${plain}p1"
    quiet nvme read "${plain}p1" --data-size=4096
    printf '%s\n' o w | quiet fdisk "$plain"
}

reservations() {
    plain=$(disk 1)
    pr() { quiet tools/blkpr "$@" "$plain"; }
    quiet ./ioctls "$plain"
    pr --command register --key 1
    pr --command register --oldkey 1 --key 2
    pr --command reserve --key 7 --type write-exclusive
    for type in write-exclusive exclusive-access write-exclusive-reg-only exclusive-access-reg-only \
        write-exclusive-all-regs exclusive-access-all-regs; do
        pr --command reserve --key 2 --type $type
        quiet ./ioctls "$plain"
        # Two reads take two paths, and the other controller is another host.
        put round-robin /sys/class/nvme-subsystem/*/iopolicy
        read_block "$plain" && read_block "$plain"
        put numa /sys/class/nvme-subsystem/*/iopolicy
        pr --command release --key 2 --type $type
    done
    pr --command reserve --key 2 --type write-exclusive
    pr --command preempt --oldkey 2 --key 2 --type exclusive-access
    pr --command preempt-abort --oldkey 2 --key 2 --type write-exclusive
    pr --command clear --key 2
    pr --command register --key 3 --flag ignore-key
    pr --command register --oldkey 3 --key 0
    # A host with an identifier of 64 bits gets the report in another form.
    for function in "$first" "$second"; do
        quiet nvme set-feature "$(node "$function")" --feature-id=0x81 --value=0 --data-len=8 --data=/tmp/data
    done
    pr --command register --key 4
    pr --command reserve --key 4 --type write-exclusive
    quiet ./ioctls "$plain"
    pr --command clear --key 4
}

administration() {
    admin=$(node "$first")
    for command in smart-log error-log fw-log effects-log ana-log sanitize-log self-test-log list-ns list-ctrl ns-rescan \
        'telemetry-log --output-file=/tmp/telemetry' 'device-self-test --self-test-code=1' 'device-self-test --self-test-code=15' \
        'set-feature --feature-id=7 --value=0' 'set-feature --feature-id=2 --value=0' 'admin-passthru --opcode=0x7e' \
        'admin-passthru --opcode=0xfe'; do
        # shellcheck disable=SC2086 # several words
        quiet nvme $command "$admin"
    done
    for state in 1 0; do
        quiet nvme set-feature "$admin" --namespace-id=1 --feature-id=0x84 --value=$state
        rescan "$first"
        write_block "$(disk 1)"
    done
    quiet nvme sanitize "$admin" --sanact=2
    for _ in $(seq 30); do read_block "$(disk 1)" && break; sleep 1; done
}

namespaces() {
    admin=$(node "$first")
    both=$(cat "$first"/nvme/*/cntlid),$(cat "$second"/nvme/*/cntlid)
    nsid=$(nvme create-ns "$admin" --nsze=2048 --ncap=2048 --flbas=0 --nmic=1 | sed -n 's/.*created nsid: *//p')
    # A device that creates none may have one to spare.
    spare=${nsid:-$(nvme list-ns "$admin" --all | sed -n '$s/.*://p')}
    for id in "$spare" 2; do
        for command in detach-ns attach-ns; do
            quiet nvme $command "$admin" --namespace-id="$id" --controllers="$both"
            sleep 1
        done
    done
    for format in 1 0; do quiet nvme format "$admin" --namespace-id="$spare" --lbaf=$format --force; done
    quiet nvme detach-ns "$admin" --namespace-id="$spare" --controllers="$both"
    [ -z "$nsid" ] || quiet nvme delete-ns "$admin" --namespace-id="$nsid"
    settle
}

paths() {
    for policy in nonsense round-robin queue-depth queue-depth numa; do
        put $policy /sys/class/nvme-subsystem/*/iopolicy
        for disk in $(disks); do read_block "$disk" && read_block "$disk"; done
        cat /sys/block/nvme*c*n1/queue_depth /sys/block/nvme*c*n1/numa_nodes >/dev/null
        under_io reset "$first"
    done
}

# The node of a namespace may outlive its last path, and hold I/O for a while.
last_path() {
    plain=$(disk 1)
    for seconds in nonsense 0 5; do put $seconds "/sys/block/${plain#/dev/}/delayed_removal_secs"; done
    unbind "$second" && unbind "$first"
    read_block "$plain" &
    bind "$first"
    wait
    put 2 "/sys/block/${plain#/dev/}/delayed_removal_secs"
    unbind "$first"
    quiet ./ioctls "$plain"
    quiet ./ioctls "$(generic "$plain")"
    read_block "$plain"
    bind "$first" && bind "$second"
    settle
}

resets() {
    under_io quiet nvme reset "$(node "$first")"
    under_io put 1 "$first/reset"
    # Linux learns of a subsystem's reset when a command times out.
    put 2000 /sys/class/nvme/*/io_timeout
    under_io subsystem_reset
    # It does not enable a controller memory buffer again afterwards, and so has lost the queues in one.
    reload
    under_io put 1 "$first/remove"
    put 1 /sys/bus/pci/rescan
    settle
}

subsystem_reset() {
    quiet nvme subsystem-reset "$(node "$first")" && sleep 8
    settle
}

firmware() {
    under_io commit_firmware 2 3
    commit_firmware 3 1
    commit_firmware 2 3
    reset "$first"
}

power() {
    under_io take_down freeze
    put powersave /sys/module/pcie_aspm/parameters/policy
    under_io take_down freeze
    take_down disk
}

# A virtual function fails to start until it has been given queues and interrupts.
virtual_functions() {
    for file in /sys/bus/pci/drivers/nvme/*/sriov_numvfs; do
        [ -e "$file" ] || continue
        physical=${file%/*}
        put 1 "$file"
        id=$(nvme list-secondary "$(node "$physical")" | sed -n 's/^ *SCID .*: *//p' | head -n 1)
        for action in '--rt=0 --nr=2 --act=8' '--rt=1 --nr=1 --act=8' --act=9; do
            # shellcheck disable=SC2086 # several words
            quiet nvme virt-mgmt "$(node "$physical")" --cntlid=$((id)) $action
        done
        bind "$(realpath "$physical/virtfn0")"
        settle
        put 0 "$file"
    done
}

queue_parameters() {
    reload 'iopolicy=round-robin apst_primary_timeout_ms=0 multipath_always_on=1' \
        'poll_queues=1 write_queues=1 io_queue_depth=16 use_threaded_interrupts=1 use_cmb_sqes=0 max_host_mem_size_mb=1'
    block_io
    passthrough
    for queues in 2 0; do
        put $queues /sys/module/nvme/parameters/write_queues /sys/module/nvme/parameters/poll_queues
        reset "$first"
    done
    reload '' write_queues=2
}

single_path() {
    reload 'multipath=0 default_ps_max_latency_us=0'
    read_sysfs
    zones
    passthrough
    partitions
    reservations
    under_io reset "$first"
    # With one namespace left, a controller's node takes I/O commands too.
    id=$(cat "$second"/nvme/*/cntlid)
    others=$(cat "$second"/nvme/*/nvme*n*/nsid | grep -vx 1)
    for command in detach-ns attach-ns; do
        for nsid in $others; do quiet nvme $command "$(node "$second")" --namespace-id="$nsid" --controllers="$id"; done
        sleep 1
        quiet nvme io-passthru "$(node "$second")" --opcode=0 --namespace-id=1
    done
}

# Any device can be given the workarounds for other devices' flaws, or be rid of its own.
quirks() {
    ids=$(cut -c 3- "$first/vendor"):$(cut -c 3- "$first/device")
    for list in ^bogus_nid,stripe_size,deallocate_zeroes,no_deepest_ps,medium_prio_sq,no_temp_thresh_change \
        bogus_nid,no_apst,disable_write_zeroes,single_vector,shared_tags,qdepth_one,broken_msi,dmapool_align_512 \
        ^bogus_nid,no_ns_desc_list,ignore_dev_subnqn,dma_address_bits_48,admin_page_align,delay_before_chk_rdy; do
        reload '' "quirks=$ids:$list"
        read_sysfs
        quiet tools/blkdiscard --force --zeroout --length 64K "$(disk 1)"
    done
    reload 'force_apst=1 disable_pi_offsets=1' "quirks=$ids:no_apst,no_deepest_ps-0:0:bogus_nid"
}

# For a guest with many drives: a little of everything on each.
every_drive() {
    ids=$(cut -c 3- "$first/vendor"):$(cut -c 3- "$first/device")
    settle
    read_sysfs
    reload force_apst=1 "quirks=$ids:^bogus_nid io_queue_depth=4095 write_queues=4 poll_queues=4"
    read_sysfs
    for disk in $(disks); do read_block "$disk"; done
    for folder in /sys/class/nvme/*; do
        quiet nvme detach-ns "/dev/${folder##*/}" --namespace-id=1 --controllers="$(cat "$folder/cntlid")"
    done
    settle
}

steps "$@" unload
