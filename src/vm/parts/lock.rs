//! The file of `--lock`: the packages that each part is made from, with their checksums.

use super::Part;
use crate::debian::Package;
use crate::vm::arch::Arch;
use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

const VERSION: u32 = 1;
const LARGEST: u64 = 4 << 20;
/// A package is held in memory until its checksum is known.
const LARGEST_PACKAGE: u64 = 1 << 30;

#[derive(Clone, Serialize, Deserialize)]
pub struct Lock {
    #[serde(skip)]
    pub(super) path: PathBuf,
    version: u32,
    /// By the part's key.
    pub parts: BTreeMap<String, Vec<Package>>,
}

impl Default for Lock {
    fn default() -> Self {
        Self { path: PathBuf::new(), version: VERSION, parts: BTreeMap::new() }
    }
}

impl Lock {
    pub fn read(path: &Path) -> Result<Self> {
        let read = || {
            let mut text = String::new();
            File::open(path)?.take(LARGEST).read_to_string(&mut text).context("it is not a lock file")?;
            let json: serde_json::Value =
                text.trim_start_matches('\u{feff}').parse().context("it is not a lock file")?;
            if let Some(version) = json["version"].as_u64().filter(|version| *version != u64::from(VERSION)) {
                bail!("it has version {version}, and this nvreach reads version {VERSION}");
            }
            let lock = Self { path: path.into(), ..serde_json::from_value(json).context("it is not a lock file")? };
            for (key, packages) in &lock.parts {
                ensure!(Part::all().any(|(part, arch)| part.key(arch) == *key), "there is no part {key:?}");
                for Package { file, size, .. } in packages {
                    ensure!(file.starts_with("pool/") && !file.contains("/../"), "{file:?} is not in a mirror's pool");
                    ensure!(*size <= LARGEST_PACKAGE, "{file:?} is over 1 GiB");
                }
            }
            Ok(lock)
        };
        read().with_context(|| format!("--lock {}", path.display()))
    }

    pub fn packages(&self, part: &Part, arch: Arch) -> Option<&[Package]> {
        self.parts.get(&part.key(arch)).map(Vec::as_slice)
    }

    pub fn text(&self) -> String {
        format!("{:#}\n", serde_json::json!(self))
    }
}
