//! What a distribution has installed along with a kernel's image.

use std::fs::File;
use std::iter::successors;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// Linux's limit on the symbolic links in one path.
const MOST_LINKS: usize = 40;

/// Its configuration if that is there, and the folder of its modules. The image is `/boot/vmlinuz-RELEASE`, or lies
/// among its modules, or has another name in `/boot`; or it is a link to any of these.
pub fn around(image: &Path) -> Option<(Option<PathBuf>, PathBuf)> {
    let follow = |path: &PathBuf| Some(path.with_file_name(path.read_link().ok()?));
    let paths: Vec<PathBuf> = successors(std::path::absolute(image).ok(), follow).take(MOST_LINKS).collect();
    let modules = paths
        .iter()
        .rev()
        .flat_map(|path| places_of_modules(path))
        .find(|folder| folder.join("modules.dep").is_file())?;
    let modules = modules.canonicalize().ok()?;
    let name = format!("config-{}", modules.file_name()?.display());
    let beside = paths.iter().map(|path| path.with_file_name(&name));
    let mut configs = beside.chain(["config", "build/.config"].map(|name| modules.join(name)));
    Some((configs.find(|config| File::open(config).is_ok()), modules))
}

fn places_of_modules(image: &Path) -> Vec<PathBuf> {
    let name = image.file_name().and_then(|name| name.to_str()).unwrap_or_default();
    let Some(rest) = name.strip_prefix("vmlinuz") else { return Vec::new() };
    let releases = rest.strip_prefix('-').map(String::from).into_iter().chain(release_in_header(image));
    let places = releases.flat_map(|release| {
        ["../lib/modules", "../usr/lib/modules"].map(|folder| image.with_file_name(folder).join(&release))
    });
    image.parent().map(PathBuf::from).into_iter().chain(places).collect()
}

/// The header of a bzImage points to a line that starts with it.
fn release_in_header(image: &Path) -> Option<String> {
    let (file, mut pointer, mut line) = (File::open(image).ok()?, [0; 2], [0; 128]);
    file.read_exact_at(&mut pointer, 0x20e).ok()?;
    file.read_exact_at(&mut line, 0x200 + u64::from(u16::from_le_bytes(pointer))).ok()?;
    let release = str::from_utf8(line.split(|byte| *byte == b' ').next()?).ok()?;
    (release.starts_with(|first: char| first.is_ascii_digit()) && !release.contains('/')).then(|| release.into())
}
