//! What a program needs in order to run, and what a kernel's module says of itself.
//!
//! May use: `child`.
#![allow(unsafe_code)]

use super::child::output;
use object::elf::{DT_NEEDED, FileHeader64};
use object::read::elf::{FileHeader, SectionHeader};
use object::{LittleEndian, ReadCache};
use std::ffi::{CStr, OsStr, c_int, c_void};
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

/// The libraries that a file names. It may be for another architecture.
pub fn needed(path: &Path) -> Vec<String> {
    let read = || {
        let data = &ReadCache::new(File::open(path).ok()?);
        let sections = FileHeader64::<LittleEndian>::parse(data).ok()?.sections(LittleEndian, data).ok()?;
        let table = sections.dynamic_table(LittleEndian, data).ok()?;
        let names = table.iter().filter(|entry| entry.tag == DT_NEEDED).filter_map(|entry| table.string(entry).ok());
        Some(names.map(|name| String::from_utf8_lossy(name).into()).collect())
    };
    read().unwrap_or_default()
}

/// The value of a key such as `name` or `depends`.
pub fn module_says(module: &[u8], key: &str) -> Option<String> {
    let sections = FileHeader64::<LittleEndian>::parse(module).ok()?.sections(LittleEndian, module).ok()?;
    let text = sections.section_by_name(LittleEndian, b".modinfo")?.1.data(LittleEndian, module).ok()?;
    String::from_utf8_lossy(text).split('\0').find_map(|pair| Some(pair.strip_prefix(key)?.strip_prefix('=')?.into()))
}

/// The files that this process runs from.
pub struct Ourselves {
    pub program: PathBuf,
    /// With the loader.
    pub libraries: Vec<PathBuf>,
}

impl Ourselves {
    pub fn find() -> Self {
        unsafe extern "C" fn note(object: *mut libc::dl_phdr_info, _: usize, list: *mut c_void) -> c_int {
            // SAFETY: the loader passes a whole record, whose name is null or a string, and the list from below.
            unsafe {
                if !(*object).dlpi_name.is_null() {
                    let name = OsStr::from_bytes(CStr::from_ptr((*object).dlpi_name).to_bytes());
                    (*list.cast::<Vec<PathBuf>>()).push(name.into());
                }
            }
            0
        }
        let mut loaded: Vec<PathBuf> = Vec::new();
        // SAFETY: the list outlives the call, and nothing else uses it meanwhile.
        unsafe { libc::dl_iterate_phdr(Some(note), (&raw mut loaded).cast()) };
        // The program comes first, and the kernel's own library has no file.
        let libraries = loaded.into_iter().skip(1).filter(|path| path.is_absolute()).collect();
        // In a guest we are started by way of the loader, which the kernel then takes for the program.
        let is_by_loader = std::env::current_exe().is_ok_and(|path| is_loader(&path));
        let named = std::env::args_os().next().filter(|_| is_by_loader);
        Self { program: named.unwrap_or("/proc/self/exe".into()).into(), libraries }
    }

    pub fn loader(&self) -> Option<&Path> {
        self.libraries.iter().map(PathBuf::as_path).find(|path| is_loader(path))
    }

    /// The files that the host would load for another program. Nothing of that program is run.
    pub fn libraries_of(&self, program: &Path) -> Vec<PathBuf> {
        let loader = self.loader().or(Some(Path::new("/lib64/ld-linux-x86-64.so.2")));
        let list = |loader| output(Command::new(loader).arg("--list").arg(std::path::absolute(program).ok()?)).ok();
        let listed = loader.filter(|_| !needed(program).is_empty()).and_then(list).unwrap_or_default();
        listed.lines().filter_map(|line| Some(line.split_once(" => ")?.1.rsplit_once(" (0x")?.0.into())).collect()
    }
}

fn is_loader(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_bytes().starts_with(b"ld-"))
}
