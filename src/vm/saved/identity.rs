//! What tells a saved guest that will serve from one that is stale. A file's date plays no part in that.

use crate::util::files::resolve;
use crate::vm::parts::cache_folder;
use memchr::memmem;
use rustix::process::Pid;
use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use twox_hash::{XxHash3_64, XxHash3_128};

/// Stands for this boot of the host. A guest has measured its clock against the host's, and under KVM it has the host's
/// processor as the host's kernel and microcode show it. So none outlasts a reboot.
static HOST: LazyLock<u64> = LazyLock::new(|| {
    let boot = fs::read("/proc/sys/kernel/random/boot_id");
    boot.map_or_else(|_| fastrand::u64(..), |id| XxHash3_64::oneshot(&id))
});

/// Of the bytes that are written to it. Its seed keeps whoever makes a kernel from giving it the sum of another.
pub struct Sum {
    hasher: XxHash3_128,
    /// The cache, as it is named and as it really is.
    cache: Vec<PathBuf>,
}

impl Default for Sum {
    fn default() -> Self {
        let cache = cache_folder().into_iter().flat_map(|folder| [resolve(&folder), folder]).collect();
        Self { hasher: XxHash3_128::with_seed(*HOST), cache }
    }
}

impl Sum {
    pub fn value(&self) -> u128 {
        self.hasher.finish_128()
    }

    /// The cache's files are many and never meant to change, so they go by what no program can set or put back.
    pub fn add_file(&mut self, path: &Path) -> io::Result<()> {
        if self.cache.iter().any(|folder| path.starts_with(folder)) {
            let found = path.metadata()?;
            return write!(self, "{:?}", (found.ino(), found.len(), found.ctime(), found.ctime_nsec()));
        }
        self.add_content(File::open(path)?)
    }

    fn add_content(&mut self, mut file: File) -> io::Result<()> {
        let mut writer = BufWriter::with_capacity(1 << 18, self);
        io::copy(&mut file, &mut writer).and_then(|_| writer.flush())
    }
}

impl Write for Sum {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.hasher.write(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A saved guest's name.
#[derive(PartialEq)]
pub struct Key(pub(super) String);

impl Key {
    /// `settings` has all that the guest boots from but for its `kernel` and the host.
    pub fn of(settings: &str, kernel: File) -> io::Result<Self> {
        let mut sum = Sum::default();
        write!(sum, "{settings}\0{}\0", processor())?;
        sum.add_content(kernel)?;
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
    let (folder, mut sum) = (format!("/proc/{}", process.as_raw_nonzero()), Sum::default());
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
        sum.add_file(OsStr::from_bytes(path).as_ref())?;
    }
    Ok(sum.value())
}
