//! Topology files, from their bytes to what `show` prints. No image is opened.

use crate::host::show::{self, ControllerReport, Format};
use crate::topology::{EXAMPLES, Topology, decode};
use clap::ValueEnum;
use std::path::Path;

const EVERY_KEY: &str = r#"[subsystem]
nqn = "nqn.2014-08.org.example:a"
serial = "S1"
model = "M"
pci_id = "1234:0x4e52"
copy_formats = "Host"
fixed_group_ids = true
capacity = "1.5GiB"
new_namespace_group = 0x10
max_nsid = 9
max_transfer = "64 K"
reachability = true
index_offsets = false
descriptor_counts = false
descriptor_order = "shuffled"
change_counts = "near_wrap"
metadata_formats = true
zones = true
fdp = true
reclaim_unit_size = "1MiB"
block_status = true
fused_commands = true
timestamp = true
[[namespace]]
id = 1
group = 1
file = "a.img"
format = "raw"
block_size = 4096
shared = true
state_file = "a.state"
adopt_image = true
metadata_size = 64
metadata = "separate"
protection = "type1"
guard = 64
storage_tag_bits = 0
atomic_write = "16KiB"
atomic_boundary = "64KiB"
placement_handles = 2
uuid = "auto"
nguid = "00112233445566778899aabbccddeeff"
eui64 = "none"
write_cache = "volatile"
write_cache_size = "1MiB"
[[namespace]]
id = 2
group = 1
kind = "zoned"
size = "1MiB"
zone_size = "64KiB"
zone_capacity = "48KiB"
zone_extension_size = 128
max_open_zones = 2
max_active_zones = 3
read_across_zones = true
[[controller]]
name = "a"
kind = "io"
namespaces = [1]
[[fault]]
controller = "a"
opcode = "copy"
nsid = 1
lba = "1..9"
after = 1
count = 2
probability = 0.5
seed = 3
status = 0x281
at_range = 1
[[fault]]
power_cut = true
keep = "random"
seed = 4
[[fault]]
corrupt = "reference-tag"
[[fault]]
cns = 1
patch = "78=0100, 0x204=00"
[[fault]]
feature = 0xd
change = "health a --temperature 70C --warnings backup"
[[fault]]
log = 0x1a
delay = "1s 5ms"
[[fault]]
change = "associate 1 1,2 --characteristics reachable"
"#;

pub fn seeds() -> Vec<Vec<u8>> {
    let texts = EXAMPLES.iter().map(|(_, text)| *text).chain([EVERY_KEY, super::guest::TOPOLOGY]);
    let utf16 = format!("\u{feff}{}", EVERY_KEY.replace('\n', "\r\n"));
    texts.map(Vec::from).chain([utf16.encode_utf16().flat_map(u16::to_le_bytes).collect()]).collect()
}

pub fn run(data: &[u8]) -> usize {
    let Ok(topology) = Topology::parse(&decode(data), "fuzz", Some(Path::new("images"))) else { return 0 };
    show_all(&ControllerReport::of_topology(&topology).expect("what was parsed is valid"));
    1
}

pub fn show_all(reports: &[ControllerReport]) {
    for &format in Format::value_variants() {
        let mut out = Vec::new();
        show::write(reports, format, &mut out).unwrap();
        if format == Format::Json {
            serde_json::from_slice::<serde::de::IgnoredAny>(&out).unwrap();
        }
    }
}
