//! One package: what names it for good, and how it is unpacked.

use super::Mirror;
use anyhow::{Context, Result, bail};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use liblzma::read::XzDecoder;
use serde::{Deserialize, Serialize};
use std::fs;
use std::io::Read;
use std::path::Path;

const UNWANTED: [&str; 3] = ["./usr/share/doc", "./usr/share/man", "./usr/share/locale"];

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Package {
    pub name: String,
    pub version: String,
    /// That of the index which lists it, also where the package suits all.
    pub architecture: String,
    /// Its path on a mirror.
    pub file: String,
    pub size: u64,
    pub sha256: String,
}

/// It is drawn on a terminal only.
pub(super) fn progress(label: &'static str, bytes: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg:13} [{bar:30}] {percent:>3}%");
    let style = style.unwrap_or(ProgressStyle::default_bar()).progress_chars("# ");
    ProgressBar::new(bytes).with_style(style).with_message(label).with_finish(ProgressFinish::AndClear)
}

impl Package {
    /// Unpacks each into the folder of its architecture under `trees`. None of their scripts is run.
    pub fn unpack_all(packages: &[Self], mirror: &Mirror, trees: &Path) -> Result<()> {
        let bar = progress("downloading", packages.iter().fold(0, |sum, package| package.size.saturating_add(sum)));
        for package in packages {
            let name = || format!("{} {}", package.name, package.version);
            let deb = mirror.verified(&package.file, None, &package.sha256, package.size, &bar).with_context(name)?;
            let tree = trees.join(if package.architecture == "arm64" { "arm64" } else { "amd64" });
            unpack(&deb, &tree).with_context(|| format!("cannot unpack {}", name()))?;
        }
        Ok(())
    }
}

fn unpack(deb: &[u8], tree: &Path) -> Result<()> {
    fs::create_dir_all(tree)?;
    let mut members = ar::Archive::new(deb);
    while let Some(member) = members.next_entry().transpose()? {
        let data: Box<dyn Read> = match member.header().identifier() {
            b"data.tar" => Box::new(member),
            b"data.tar.xz" => Box::new(XzDecoder::new(member)),
            b"data.tar.gz" => Box::new(flate2::read::GzDecoder::new(member)),
            b"data.tar.zst" => Box::new(zstd::Decoder::new(member)?),
            _ => continue,
        };
        for entry in tar::Archive::new(data).entries()? {
            let mut entry = entry?;
            if entry.path().is_ok_and(|path| !UNWANTED.iter().any(|folder| path.starts_with(folder))) {
                entry.unpack_in(tree)?;
            }
        }
        return Ok(());
    }
    bail!("it has no files in a known form")
}
