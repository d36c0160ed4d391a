//! In a one-CPU guest under software emulation, against QEMU's own `nvme` device.

use super::*;

/// `nvreach vm`, with QEMU's device on a file in memory.
fn with_qemus_device(image: &tempfile::NamedTempFile) -> Command {
    image.as_file().set_len(256 << 20).unwrap();
    let mut command = nvreach();
    let drive = format!("--qemu-arg=file={},format=raw,if=none,id=peer", image.path().display());
    command.args(["vm", "--qemu-arg=-drive", &drive, "--qemu-arg=-device", "--qemu-arg=nvme,serial=peer,drive=peer"]);
    command.env("NVREACH_NO_KVM", "1");
    command
}

/// One guest has both devices, and one fio runs the jobs one after another.
pub fn fio() {
    let (image, topology) =
        (tempfile::NamedTempFile::new_in("/dev/shm").unwrap(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&topology, ONE_NAMESPACE.replace("id = 1", "id = 2")).unwrap();
    let shapes = [("4k", 1), ("4k", 32), ("128k", 8)];
    let mut script =
        "fio --output-format=terse --direct=1 --ioengine=libaio --stonewall --thread --norandommap".to_owned();
    let job = |name: &str, nsid, rest: &str| format!(" --name={name} --filename=$(nvme-node {nsid}) {rest}");
    (1..=2).for_each(|nsid| script += &job("fill", nsid, "--rw=write --bs=1m"));
    for (round, (size, depth)) in (0..ROUNDS).flat_map(|round| shapes.map(|it| (round, it))) {
        for nsid in [1 + round % 2, 2 - round % 2] {
            let rest = format!("--rw=randread --bs={size} --iodepth={depth} --time_based --runtime=1");
            script += &job(&format!("{size}-{depth}-{nsid}"), nsid, &rest);
        }
    }
    let out =
        stdout(with_qemus_device(&image).arg(topology.path()).args(["--namespaces", "2", "--", "sh", "-c", &script]));
    let rates = |name: String| {
        let jobs = out.lines().map(|it| it.split(';').collect::<Vec<_>>());
        jobs.filter(move |it| it.get(2) == Some(&name.as_str())).map(|it| it[7].parse::<f64>().unwrap() / 1e3)
    };
    for (size, depth) in shapes {
        let pairs: Vec<_> = rates(format!("{size}-{depth}-2")).zip(rates(format!("{size}-{depth}-1"))).collect();
        report(&format!("fio {size} at depth {depth}, against QEMU's device"), "k/s", &pairs);
    }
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

pub fn boot() {
    let image = tempfile::NamedTempFile::new_in("/dev/shm").unwrap();
    let time =
        |command: &mut Command| seconds(|| drop(stdout(command.env("NVREACH_NO_KVM", "1").args(["--", "true"]))));
    time(nvreach().arg("vm"));
    let theirs = || time(with_qemus_device(&image).args(["--no-device", "--namespaces", "1"]));
    compare("the time of vm -- true, against QEMU's device", "s", || time(nvreach().arg("vm")), theirs);
}
