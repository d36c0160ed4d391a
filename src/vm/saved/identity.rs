//! What tells a saved guest that will serve from one that is stale. Files go by their content.

use memchr::memmem;
use rustix::process::Pid;
use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::LazyLock;
use twox_hash::{XxHash3_64, XxHash3_128};

/// Stands for this boot of the host. A guest has measured its clock against the host's, and under KVM it has the host's
/// processor as the host's kernel and microcode show it. So none outlasts a reboot.
static HOST: LazyLock<u64> = LazyLock::new(|| {
    let boot = fs::read("/proc/sys/kernel/random/boot_id");
    boot.map_or_else(|_| fastrand::u64(..), |id| XxHash3_64::oneshot(&id))
});

/// Passes bytes on, and sums them. The seed keeps whoever makes a kernel from giving it the sum of another.
pub struct Sum<W>(W, XxHash3_128);

impl<W: Write> Sum<W> {
    pub fn of(writer: W) -> Self {
        Self(writer, XxHash3_128::with_seed(*HOST))
    }

    pub fn value(&self) -> u128 {
        self.1.finish_128()
    }

    fn add(&mut self, mut file: File) -> io::Result<()> {
        let mut writer = BufWriter::with_capacity(1 << 18, self);
        io::copy(&mut file, &mut writer).and_then(|_| writer.flush())
    }
}

impl<W: Write> Write for Sum<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).inspect(|count| self.1.write(&bytes[..*count]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// A saved guest's name.
#[derive(PartialEq)]
pub struct Key(pub(super) String);

impl Key {
    /// `settings` has all that the guest boots from but for its `kernel` and the host.
    pub fn of(settings: &str, kernel: File) -> io::Result<Self> {
        let mut sum = Sum::of(io::sink());
        write!(sum, "{settings}\0{}\0", processor())?;
        sum.add(kernel)?;
        Ok(Self(format!("{}{:032x}", Self::prefix(), sum.value())))
    }

    /// Of every key since the host has booted.
    pub(super) fn prefix() -> String {
        format!("{:08x}-", *HOST as u32)
    }
}

/// The first one's model and features. Its microcode can change under a running host.
fn processor() -> String {
    let lines = File::open("/proc/cpuinfo").into_iter().flat_map(|file| BufReader::new(file).lines());
    let is_lasting =
        |line: &String| ["model", "stepping", "microcode", "flags"].iter().any(|key| line.starts_with(key));
    lines.map_while(Result::ok).take_while(|line| !line.is_empty()).filter(is_lasting).collect()
}

/// What a running QEMU is: its program, its libraries, and its arguments, as what was named may be only a script that
/// starts it. Those that differ from run to run do not count: `ours`, and those that name a file in `scratch`.
pub(super) fn of_qemu(process: Pid, ours: &[OsString], scratch: &Path) -> io::Result<u128> {
    let (folder, mut sum) = (format!("/proc/{}", process.as_raw_nonzero()), Sum::of(io::sink()));
    let (line, maps) = (fs::read(format!("{folder}/cmdline"))?, fs::read(format!("{folder}/maps"))?);
    let mut arguments: Vec<&[u8]> = line.split(|byte| *byte == 0).collect();
    for own in ours {
        arguments.iter().rposition(|word| *word == own.as_bytes()).map(|place| arguments.remove(place));
    }
    arguments.retain(|word| memmem::find(word, scratch.file_name().unwrap_or_default().as_bytes()).is_none());
    sum.write_all(&arguments.join(&0))?;
    // Each line has a range, its rights, three numbers, and a path.
    let code = maps.split(|byte| *byte == b'\n').filter_map(|line| {
        let (start, path) = line.split_at(line.iter().position(|byte| *byte == b'/')?);
        start.split(|byte| *byte == b' ').any(|word| word == b"r-xp").then_some(path)
    });
    for path in code.collect::<BTreeSet<_>>() {
        sum.add(File::open(OsStr::from_bytes(&[folder.as_bytes(), b"/root", path].concat()))?)?;
    }
    Ok(sum.value())
}
