//! The host's tools, through Linux's passthrough.

use super::*;

/// Behind an IOMMU, Linux maps 128 KiB for a command, whatever the controller takes.
#[test]
fn the_tools_keep_to_linuxs_limit_on_a_transfer() {
    // Log 1Bh is longer than that, and so is the reply to `status`.
    let association = |id| format!("[[association]]\nid = {id}\ngroups = [1, 2]\ncharacteristics = 'fast-copy'\n");
    let topology = "[subsystem]\nmax_transfer = '1MiB'\ncopy_formats = 'always'\n\
        [[namespace]]\nid = 1\ngroup = 1\nsize = '4MiB'\n\
        [[namespace]]\nid = 2\ngroup = 2\nsize = '4MiB'\nkind = 'memory'\n\
        [[namespace]]\nid = 3\ngroup = 2\nkind = 'compute'\n\
        [[controller]]\nname = 'c0'\nnamespaces = [1, 2, 3]\n\
        [[controller]]\nname = 'manager'\nkind = 'admin'\n"
        .to_string()
        + &(1..=4000).map(association).collect::<String>();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, topology).unwrap();
    let script = r#"
        c0=$(nvme-node c0) manager=$(nvme-node manager)
        head -c 1048576 /dev/urandom >/tmp/data
        moves_data() {
            nvreach write $c0 $1 </tmp/data
            nvreach read $c0 $1 --length 1M | cmp - /tmp/data
        }
        limit() { reads $(sysfs_of 1)/queue/max_hw_sectors_kb 128; }
        logs() { nvreach show $c0 | grep '^4000 ' && nvreach check $c0 --destructive; }
        blocks() { moves_data 1; }
        memory() { moves_data 2; }
        copies() { nvreach copy $c0 1 2:1M --length 1M && nvreach read $c0 2:1M --length 1M | cmp - /tmp/data; }
        program() {
            # Each instruction is `exit`, and there are 256 KiB of them.
            printf '\225\0\0\0\0\0\0\0' >/tmp/code
            for _ in $(seq 15); do cat /tmp/code /tmp/code >/tmp/more && mv /tmp/more /tmp/code; done
            nvreach program $c0 3 load 7 /tmp/code
        }
        control() { nvreach ctl --device $manager status | grep '^4000 '; }
        # Then nothing in sysfs states the limit.
        no_block_node() {
            for nsid in 1 2 3; do nvreach ctl --device $manager detach $nsid c0; done
            eventually sh -c '! ls /sys/block/nvme*'
            control
        }
        run limit logs blocks memory copies program control no_block_node"#;
    passes(&mut shell(&[file.path().to_str().unwrap(), "--iommu"], &format!("set +e{script}")));
}
