//! The suites' lists of packages, and the choice of those that a job needs.

use super::package::progress;
use super::{Mirror, Package};
use anyhow::{Context, Result};
use deb822_fast::{Deb822, Paragraph};
use debversion::Version;
use liblzma::read::XzDecoder;
use std::collections::{BTreeMap, HashMap};
use std::io::BufReader;

/// Which of a package's dependencies come along.
#[derive(Clone, Copy, PartialEq)]
pub enum Follow {
    Nothing,
    /// Enough for its programs to load.
    Libraries,
    /// The packages into which one release of Linux is split.
    Kernel,
    Everything,
}

pub struct Wanted<'a> {
    /// Of a suite of backports, only what is named or what the release itself has too old.
    pub suite: &'a str,
    pub architecture: &'a str,
    pub names: Vec<&'a str>,
    pub follow: Follow,
}

#[derive(Clone)]
struct Entry {
    package: Package,
    is_library: bool,
    /// As the index has them, such as `a (>= 1) | b, c`.
    depends: String,
}

/// The entries that have a name, or provide it.
type Index = HashMap<String, Vec<Entry>>;

/// A name, perhaps with an operator and a version.
struct Relation<'a>(&'a str, Option<(&'a str, Version)>);

impl<'a> Relation<'a> {
    fn parse(text: &'a str) -> Self {
        let mut words = text.split([' ', '(', ')', '\n']).filter(|word| !word.is_empty());
        let name = words.next().and_then(|name| name.split(':').next()).unwrap_or_default();
        Self(name, words.next().zip(words.next().and_then(|version| version.parse().ok())))
    }

    /// Any package that provides the name will do, whatever its own version.
    fn admits(&self, package: &Package) -> bool {
        let Some((operator, wanted)) = self.1.as_ref().filter(|_| package.name == self.0) else { return true };
        version(package).is_some_and(|found| match *operator {
            "<<" => found < *wanted,
            "<=" => found <= *wanted,
            "=" => found == *wanted,
            ">=" => found >= *wanted,
            _ => found > *wanted,
        })
    }
}

fn version(package: &Package) -> Option<Version> {
    package.version.parse().ok()
}

/// Each index is downloaded when it is first needed.
#[derive(Default)]
pub struct Indexes(HashMap<(String, String), Index>);

impl Indexes {
    /// In order of name.
    pub fn resolve(&mut self, wanted: &Wanted, mirror: &Mirror) -> Result<Vec<Package>> {
        let &Wanted { suite, architecture, follow, .. } = wanted;
        let release = suite.trim_end_matches("-backports");
        let mut chosen = BTreeMap::<String, Package>::new();
        let mut next: Vec<(String, bool)> = wanted.names.iter().map(|name| (name.to_string(), true)).collect();
        let mut place = 0;
        while let Some((text, is_named)) = next.get(place).cloned() {
            place += 1;
            let choices: Vec<Relation> = text.split('|').map(Relation::parse).collect();
            let is_met = |choice: &Relation| chosen.get(choice.0).is_some_and(|package| choice.admits(package));
            if choices.iter().any(is_met) || follow == Follow::Kernel && !is_named && !is_kernel_part(choices[0].0) {
                continue;
            }
            let suites = if is_named || follow == Follow::Kernel { [suite, release] } else { [release, suite] };
            let found = self.first(&choices, suites, architecture, mirror)?;
            let entry = found.with_context(|| format!("the mirror has no {} in {suite}", text.trim()))?;
            // A package is replaced only by a later version of it, so this ends.
            let is_new = chosen.get(&entry.package.name).is_none_or(|old| version(old) < version(&entry.package));
            if is_new && (is_named || follow != Follow::Libraries || entry.is_library) {
                let depends =
                    entry.depends.split(',').filter(|text| follow != Follow::Nothing && !text.trim().is_empty());
                next.extend(depends.map(|text| (text.into(), false)));
                chosen.insert(entry.package.name.clone(), entry.package);
            }
        }
        Ok(chosen.into_values().collect())
    }

    /// The newest package that meets the first choice that can be met, from the first suite that has one.
    fn first(&mut self, choices: &[Relation], suites: [&str; 2], arch: &str, mirror: &Mirror) -> Result<Option<Entry>> {
        for choice in choices {
            for suite in suites {
                let key = (suite.to_owned(), arch.to_owned());
                if !self.0.contains_key(&key) {
                    self.0.insert(key.clone(), download(suite, arch, mirror)?);
                }
                let entries = self.0[&key].get(choice.0).into_iter().flatten();
                let rank = |entry: &&Entry| (entry.package.name == choice.0, version(&entry.package));
                if let Some(entry) = entries.filter(|entry| choice.admits(&entry.package)).max_by_key(rank) {
                    return Ok(Some(entry.clone()));
                }
            }
        }
        Ok(None)
    }
}

/// Such as `linux-modules-7.3.8+deb13-cloud-amd64`.
fn is_kernel_part(name: &str) -> bool {
    let release = name.strip_prefix("linux-").and_then(|rest| rest.split_once('-'));
    release.is_some_and(|(_, release)| release.starts_with(|first: char| first.is_ascii_digit()))
}

fn download(suite: &str, architecture: &str, mirror: &Mirror) -> Result<Index> {
    let (release, folder) = (mirror.release(suite)?, format!("main/binary-{architecture}"));
    let listed = release.file(&format!("{folder}/Packages.xz"));
    let (sha256, size) = listed.with_context(|| format!("{suite} has no packages for {architecture}"))?;
    // The first path stays right while a mirror is updated, but not every mirror has it.
    let paths = [format!("by-hash/SHA256/{sha256}"), "Packages.xz".into()];
    let paths = paths.map(|name| format!("dists/{suite}/{folder}/{name}"));
    let packed = mirror.verified(&paths[1], Some(&paths[0]), sha256, size, &progress("package lists", size))?;
    let mut index = Index::new();
    for fields in Deb822::iter_paragraphs_from_reader(BufReader::new(XzDecoder::new(&packed[..]))) {
        let fields = fields?;
        let Some(entry) = entry(&fields, architecture) else { continue };
        // Some packages provide hundreds of names for the sake of a build system. No program depends on those.
        let provided = fields.get("Provides").filter(|names| names.len() < 1000).into_iter();
        for name in provided.flat_map(|names| names.split(',')).map(|text| Relation::parse(text).0) {
            index.entry(name.into()).or_default().push(entry.clone());
        }
        index.entry(entry.package.name.clone()).or_default().push(entry);
    }
    Ok(index)
}

fn entry(fields: &Paragraph, architecture: &str) -> Option<Entry> {
    let text = |name| fields.get(name).map(String::from);
    let package = Package {
        name: text("Package")?,
        version: text("Version")?,
        architecture: architecture.into(),
        file: text("Filename")?,
        size: fields.get("Size")?.parse().ok()?,
        sha256: text("SHA256")?,
    };
    let is_library = package.name.starts_with("lib") || fields.get("Section") == Some("libs");
    let depends = ["Pre-Depends", "Depends"].map(|name| fields.get(name).unwrap_or_default()).join(",");
    Some(Entry { package, is_library, depends })
}
