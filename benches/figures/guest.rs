//! In a one-CPU guest under software emulation, against QEMU's own `nvme` device.

use super::*;

/// `vm`, with QEMU's device on a file in memory. `properties` are those of its namespace, if it needs any.
pub fn with_qemus_device(
    mut command: Command,
    image: &tempfile::NamedTempFile,
    bytes: u64,
    properties: &str,
) -> Command {
    image.as_file().set_len(bytes).unwrap();
    let drive = format!("--qemu-arg=file={},format=raw,if=none,id=peer", image.path().display());
    command.args(["vm", "--qemu-arg=-drive", &drive, "--qemu-arg=-device"]);
    if properties.is_empty() {
        command.arg("--qemu-arg=nvme,serial=peer,ioeventfd=on,drive=peer");
    } else {
        command.args(["--qemu-arg=nvme,serial=peer,ioeventfd=on", "--qemu-arg=-device"]);
        command.arg(format!("--qemu-arg=nvme-ns,drive=peer,nsid=1,{properties}"));
    }
    command.env("NVREACH_NO_KVM", "1");
    command
}

pub const SIZE: u64 = 256 << 20;
const BLOCKS_OF_4K: &str = "logical_block_size=4096,physical_block_size=4096";

/// One format, as each device is told of it.
#[derive(Default)]
struct Format<'a> {
    keys: &'a str,
    properties: &'a str,
    /// QEMU keeps metadata in the image, after the data.
    metadata_bytes: u64,
    /// What every fio job needs for it.
    options: &'a str,
}

/// One guest has both devices, and one fio runs the jobs one after another. Each has a name and its options.
fn compare_fio(format: Format, jobs: &[(&str, &str)]) {
    let (image, topology) =
        (tempfile::NamedTempFile::new_in("/dev/shm").unwrap(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&topology, ONE_NAMESPACE.replace("id = 1", "id = 2") + format.keys).unwrap();
    let mut script =
        "fio --output-format=terse --direct=1 --ioengine=libaio --stonewall --thread --norandommap ".to_owned();
    script += format.options;
    let job = |name: &str, nsid, rest: &str| format!(" --name={name} --filename=$(nvme-node {nsid}) {rest}");
    (1..=2).for_each(|nsid| script += &job("fill", nsid, "--rw=write --bs=1m"));
    // Each job has all its rounds before the next, since writes leave zones part empty for the reads.
    for (index, (_, options)) in jobs.iter().enumerate() {
        for nsid in (0..ROUNDS).flat_map(|round| [1 + round % 2, 2 - round % 2]) {
            script += &job(&format!("{index}-{nsid}"), nsid, &format!("{options} --time_based --runtime=1"));
        }
    }
    let mut guest = with_qemus_device(nvreach(), &image, SIZE + format.metadata_bytes, format.properties);
    let out = stdout(guest.arg(topology.path()).args(["--namespaces", "2", "--", "sh", "-c", &script]));
    // The reads a second and the writes a second, of which a job has only one.
    let rate = |fields: Vec<&str>| [7, 48].iter().map(|at| fields[*at].parse::<f64>().unwrap() / 1e3).sum::<f64>();
    let rates = |name: String| {
        let jobs = out.lines().map(|it| it.split(';').collect::<Vec<_>>());
        jobs.filter(move |it| it.get(2) == Some(&name.as_str())).map(rate)
    };
    for (index, (name, _)) in jobs.iter().enumerate() {
        let pairs: Vec<_> = rates(format!("{index}-2")).zip(rates(format!("{index}-1"))).collect();
        report(&format!("fio {name}, against QEMU's device"), "k/s", &pairs);
    }
}

const READS: &str = "--rw=randread --bs=4k --iodepth=32";
const WRITES: &str = "--rw=randwrite --bs=4k --iodepth=32";

fn random_reads(engine: &str) {
    let jobs = [("4k", 1), ("4k", 32), ("128k", 8)].map(|(size, depth)| {
        let options = format!("--rw=randread --bs={size} --iodepth={depth} --ioengine={engine}");
        (format!("{size} at depth {depth} by {engine}"), options)
    });
    compare_fio(Format::default(), &jobs.each_ref().map(|(name, options)| (&**name, &**options)));
}

pub fn fio() {
    random_reads("io_uring");
    random_reads("libaio");
}

/// Other work takes every core but one, as on a CI runner.
pub fn fio_busy() {
    let (sender, receiver) = crossbeam_channel::bounded::<()>(0);
    std::thread::scope(move |scope| {
        let _ends_them = sender;
        for receiver in vec![receiver; std::thread::available_parallelism().unwrap().get() - 1] {
            scope.spawn(move || while receiver.try_recv() == Err(crossbeam_channel::TryRecvError::Empty) {});
        }
        random_reads("io_uring");
    });
}

/// Linux makes and checks the protection information, and has the device check it too.
pub fn fio_protected() {
    let format = Format {
        keys: "block_size = 4096\nprotection = 'type1'",
        properties: &format!("{BLOCKS_OF_4K},ms=8,pi=1"),
        metadata_bytes: SIZE / 4096 * 8,
        options: "",
    };
    compare_fio(format, &[("4k reads at depth 32, protected", READS), ("4k writes at depth 32, protected", WRITES)]);
}

/// fio turns each random write into one at the write pointer of a random zone, and resets zones that are full.
pub fn fio_zoned() {
    let format = Format {
        keys: "kind = 'zoned'\nblock_size = 4096\nzone_size = '8MiB'",
        properties: &format!("{BLOCKS_OF_4K},zoned=on,zoned.zone_size=8M"),
        metadata_bytes: 0,
        options: "--zonemode=zbd",
    };
    compare_fio(format, &[("4k reads at depth 32, zoned", READS), ("4k writes at depth 32, zoned", WRITES)]);
}

/// Our device on both sides. With pieces of 4 MiB, `dd` keeps 32 commands outstanding.
pub fn copy() {
    let topology = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&topology, common::BASIC.replace("64MiB", "256MiB")).unwrap();
    let turns = ["ours; theirs; theirs; ours"; ROUNDS / 2].join("; ");
    let script = format!(
        r#"from=$(nvme-node 30) to=$(nvme-node 10)
        timed() {{ name=$1; shift; read -r start _ </proc/uptime; "$@"; read -r end _ </proc/uptime; echo $name $start $end; }}
        ours() {{ timed ours nvreach copy /dev/nvme0 30 10 --length 256M --fast-only; }}
        theirs() {{ timed theirs dd if=$from of=$to bs=4M iflag=direct oflag=direct status=none; }}
        for node in $from $to; do fio --name=fill --filename=$node --direct=1 --rw=write --bs=1m --thread >/dev/null; done
        {turns}"#
    );
    let out =
        stdout(nvreach().env("NVREACH_NO_KVM", "1").arg("vm").arg(topology.path()).args(["--", "sh", "-ec", &script]));
    let rates = |name| {
        let times = out.lines().filter_map(move |it: &str| it.strip_prefix(name)?.split_once(' '));
        times.map(|(start, end)| 256.0 / (end.parse::<f64>().unwrap() - start.parse::<f64>().unwrap()))
    };
    let pairs: Vec<_> = rates("ours ").zip(rates("theirs ")).collect();
    report("nvreach copy of 256 MiB, against dd", "MiB/s", &pairs);
}
