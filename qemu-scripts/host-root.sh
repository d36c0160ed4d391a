# shellcheck shell=sh
# Sourced by init.sh: makes the host's files the guest's root, under a layer in memory that takes the writes.

SMALL_ROOT=/.nvreach/small # the initramfs, once it is the root no more
HOST_FILES=/.nvreach/host  # read-only; the modules are links into it

# The small guest's programs stand in for those that the host lacks.
offer_spare_programs() {
    lib=$SMALL_ROOT/usr/lib/x86_64-linux-gnu
    mkdir /.nvreach/spare
    for program in nvme fio lspci setpci; do
        if [ -e /usr/bin/$program ]; then
            printf '#!/bin/sh\nexec %s --library-path %s %s "$@"\n' \
                $SMALL_ROOT/usr/lib64/ld-linux-x86-64.so.2 $lib $SMALL_ROOT/usr/bin/$program
        else
            printf '#!/bin/sh\necho "%s" >&2\nexit 127\n' \
                "$program: the host has none; install it there, or run 'nvreach fetch programs' there"
        fi >/.nvreach/spare/$program
    done
    chmod 755 /.nvreach/spare/*
    for program in modprobe insmod rmmod lsmod; do ln -s $SMALL_ROOT/usr/bin/busybox /.nvreach/spare/$program; done
}

# Does not return: init starts again in the new root. A plain chroot would not do, as udev will not work in one,
# and the kernel would go on running the initramfs's modprobe.
move_to_host_root() {
    new=/.nvreach/root layer=/.nvreach/layer
    mount_virtiofs root $HOST_FILES -o ro
    grep -qw overlay /proc/filesystems || lacks CONFIG_OVERLAY_FS
    mkdir $new $layer $SMALL_ROOT
    mount -t tmpfs layer $layer || lacks CONFIG_TMPFS
    mkdir -m 755 $layer/upper $layer/work $layer/upper/.nvreach
    mount -t overlay -o lowerdir=$HOST_FILES,upperdir=$layer/upper,workdir=$layer/work host $new ||
        give_up "cannot lay a writable file system over the host's; it needs CONFIG_TMPFS and CONFIG_TMPFS_XATTR"
    offer_spare_programs
    mount_system $new
    mount -t tmpfs -o mode=755 run $new/run
    mount --bind /.nvreach $new/.nvreach
    mount --bind / $new$SMALL_ROOT
    mount --bind $HOST_FILES $new$HOST_FILES
    export PATH=$SMALL_ROOT/usr/bin
    cd $new && mount --move . / && exec chroot . $SMALL_ROOT/usr/bin/busybox sh $SMALL_ROOT/init
    give_up "cannot move to the host's root"
}

# Lays the kernel's modules and configuration, and what was added, over the host's files.
bring_our_files() {
    release=$(uname -r)
    if [ -d "$SMALL_ROOT/lib/modules/$release" ]; then
        mkdir -p "/lib/modules/$release" && mount --bind "$SMALL_ROOT/lib/modules/$release" "/lib/modules/$release"
    fi
    if [ -e "$SMALL_ROOT/boot/config-$release" ]; then
        # Some hosts let only root read /boot.
        { mkdir -p /boot && ls /boot/ >/dev/null; } || mount -t tmpfs boot /boot
        rm -f "/boot/config-$release"
        cp "$SMALL_ROOT/boot/config-$release" /boot/
    fi
    if [ -n "$(ls -A $SMALL_ROOT/work)" ]; then
        { mkdir -p /work && cp -af $SMALL_ROOT/work/. /work/; } ||
            give_up "cannot lay the added files over the host's /work"
    fi
    # A login shell sets a PATH of its own.
    mkdir -p /usr/local/bin && ln -sf /.nvreach/bin/* /usr/local/bin/
    [ -x /sbin/modprobe ] || [ ! -e /proc/sys/kernel/modprobe ] || echo /.nvreach/spare/modprobe >/proc/sys/kernel/modprobe
}

# is_closed FILE: it is there, and the user who runs the guest may not read it.
is_closed() { [ -f "$1" ] && ! head -c 1 "$1" >/dev/null 2>&1; }

# su and sudo need files that only the host's root can read, and sudo a name for the machine.
let_root_switch_users() {
    if is_closed /etc/shadow; then
        rm /etc/shadow && sed 's/:.*/:*:::::::/' /etc/passwd >/etc/shadow
    fi
    if is_closed /etc/sudoers; then
        rm /etc/sudoers && echo 'root ALL=(ALL:ALL) ALL' >/etc/sudoers && chmod 440 /etc/sudoers
    fi
    hostname localhost
}

# shellcheck disable=SC2154 # init.sh has it
host_path() { echo "/.nvreach/bin:$path:/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin:/.nvreach/spare"; }

# What test suites expect of a booted system. A kernel may lack any of it, and the host may lack udev.
mount_services() {
    mkdir -p /dev/pts /dev/shm /run/lock
    mount -t devpts -o ptmxmode=666 pts /dev/pts
    mount -t tmpfs shm /dev/shm
    for pair in debugfs:kernel/debug tracefs:kernel/tracing cgroup2:fs/cgroup configfs:kernel/config; do
        # The folder for configfs comes with its module.
        [ -d "/sys/${pair#*:}" ] || modprobe "${pair%:*}"
        mount -t "${pair%:*}" none "/sys/${pair#*:}"
    done
    ip link set lo up
    # Reading this makes the kernel seed its random numbers. Until then some programs fail, `nvme connect` for one.
    timeout 10 head -c 1 /dev/random >/dev/null
} 2>/dev/null

# Of the devices that are there already, udev hears of the disks only: all would take many seconds.
start_udev() {
    udevd=$(PATH=/usr/lib/systemd:/lib/systemd:$(host_path) which systemd-udevd udevd | head -n 1)
    [ -n "$udevd" ] || return 0
    /usr/bin/env "PATH=$(host_path)" "$udevd" --daemon --resolve-names=never </dev/null 3>&- &&
        /usr/bin/env "PATH=$(host_path)" sh -c '
            udevadm trigger --action=add --subsystem-match=block --subsystem-match="nvme*" && udevadm settle' 3>&- ||
        echo "nvreach: the host's udev does not run on this kernel; the console says why" >/dev/ttyS2
}
