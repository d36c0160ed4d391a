//! A kernel's modules, with those of `--module` in their places, and how they get into the guest.

use crate::vm::archive::Files;
use crate::vm::elf::module_says;
use anyhow::{Context, Result, ensure};
use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

/// `init.sh` moves this to `/lib/modules/RELEASE`.
pub const HOME: &str = ".nvreach/modules";
/// Where a guest with the host's root has the host's files as they are, as `host-root.sh` says.
const HOST_FILES: &str = "/.nvreach/host";

#[derive(Default)]
pub struct Modules {
    /// Such as `/lib/modules/RELEASE`, which depmod has indexed.
    folder: Option<PathBuf>,
    /// By name.
    known: BTreeMap<String, Module>,
}

#[derive(Default)]
struct Module {
    /// Its path in the folder.
    file: String,
    /// The names of at least those that it calls itself.
    needs: Vec<String>,
    /// The whole file, for one that is built outside the tree.
    outside: Option<Vec<u8>>,
    /// The file of the tree's own that it stands for.
    replaces: Option<String>,
}

/// Which modules a guest loads itself, and how it gets the rest.
pub struct Wanted<'a> {
    pub machine: &'a [String],
    pub driver: &'a [String],
    /// Whether they are a tree's, in which the user may work on the driver.
    pub is_rebuilt: bool,
    /// Whether the guest reads the rest where they are.
    pub as_links: bool,
}

fn name_of(file: &str) -> String {
    file.rsplit('/').next().and_then(|name| name.split('.').next()).unwrap_or_default().replace('-', "_")
}

impl Modules {
    pub fn open(folder: PathBuf) -> Result<Self> {
        // On each line a module's file, a colon, and every file that it needs.
        let index = folder.join("modules.dep");
        let text = fs::read_to_string(&index).with_context(|| format!("cannot read {}", index.display()))?;
        let known = text.lines().filter_map(|line| line.split_once(':')).map(|(file, needs)| {
            let needs = needs.split_whitespace().map(name_of).collect();
            (name_of(file), Module { file: file.into(), needs, ..Module::default() })
        });
        Ok(Self { folder: Some(folder), known: known.collect() })
    }

    pub fn has(&self, module: &str) -> bool {
        self.known.contains_key(module)
    }

    /// Takes these files in place of the modules that have their names, and gives those names.
    pub fn put_in_place(&mut self, files: &[PathBuf]) -> Result<Vec<String>> {
        let mut names = Vec::new();
        for path in files {
            let name = self.put(path).with_context(|| format!("--module {}", path.display()))?;
            names.push(name);
        }
        for (name, path) in names.iter().zip(files) {
            for needed in &self.known[name].needs {
                let is_there = self.has(needed) || self.is_built_in(needed) || self.folder.is_none();
                ensure!(is_there, "--module {}: it needs the module {needed}; name that too", path.display());
            }
        }
        Ok(names)
    }

    fn put(&mut self, path: &Path) -> Result<String> {
        let (file, mut bytes) = (File::open(path)?, Vec::new());
        let mut reader: Box<dyn Read> = match path.extension().and_then(|extension| extension.to_str()) {
            Some("xz") => Box::new(liblzma::read::XzDecoder::new(file)),
            Some("zst") => Box::new(zstd::Decoder::new(file)?),
            Some("gz") => Box::new(flate2::read::GzDecoder::new(file)),
            _ => Box::new(file),
        };
        reader.by_ref().take(1 << 31).read_to_end(&mut bytes)?;
        let is_name = |name: &String| name.bytes().all(|letter| letter.is_ascii_alphanumeric() || letter == b'_');
        let name = module_says(&bytes, "name").filter(is_name).context("it is not a kernel's module")?;
        ensure!(
            !self.is_built_in(&name),
            "the kernel has {name} built in; use one that has it as a module, or not at all"
        );
        let depends = module_says(&bytes, "depends").unwrap_or_default();
        let needs = depends.split(',').filter(|name| !name.is_empty()).map(name_of).collect();
        let own = self.known.remove(&name);
        ensure!(own.as_ref().is_none_or(|own| own.outside.is_none()), "another --module is named {name} too");
        let module = Module {
            file: format!("updates/{name}.ko"),
            needs,
            outside: Some(bytes),
            replaces: own.map(|own| own.file),
        };
        self.known.insert(name.clone(), module);
        Ok(name)
    }

    fn is_built_in(&self, module: &str) -> bool {
        let list = self.folder.as_ref().and_then(|folder| fs::read_to_string(folder.join("modules.builtin")).ok());
        list.is_some_and(|list| list.lines().any(|file| name_of(file) == module))
    }

    /// Adds what loading it takes to `order`, each module after those that it needs.
    fn gather<'a>(&'a self, name: &'a str, seen: &mut BTreeSet<&'a str>, order: &mut Vec<&'a Module>) {
        if let Some(module) = self.known.get(name).filter(|_| seen.insert(name)) {
            module.needs.iter().for_each(|needed| self.gather(needed, seen, order));
            order.push(module);
        }
    }

    /// The modules that loading these takes, by their files.
    fn files_for<'a>(&'a self, names: &'a [String]) -> BTreeSet<&'a str> {
        let (mut seen, mut order) = (BTreeSet::new(), Vec::new());
        names.iter().for_each(|name| self.gather(name, &mut seen, &mut order));
        order.iter().map(|module| module.file.as_str()).collect()
    }

    /// Adds the indexes and what the wanted modules take, and gives the other modules apart. What changes when a driver
    /// is built again goes with the job.
    pub fn add_to(&self, files: &mut Files, wanted: &Wanted) -> Result<Files> {
        let (for_machine, for_driver) = (self.files_for(wanted.machine), self.files_for(wanted.driver));
        let (mut others, mut index, mut machines_index) = (Files::default(), String::new(), String::new());
        let inside = |file: &str| Path::new(HOME).join(file);
        for entry in self.folder.iter().map(fs::read_dir).collect::<Result<Vec<_>, _>>()?.into_iter().flatten() {
            let (path, name) = entry.map(|entry| (entry.path(), entry.file_name().to_string_lossy().into_owned()))?;
            if name.starts_with("modules.") && name != "modules.dep" && path.is_file() {
                if wanted.is_rebuilt { &mut files.job } else { &mut files.system }.copy(inside(&name), &path)?;
            }
        }
        for (name, module) in &self.known {
            let mut order = Vec::new();
            self.gather(name, &mut BTreeSet::new(), &mut order);
            let needs: String = order.iter().rev().skip(1).map(|needed| format!(" {}", needed.file)).collect();
            let (file, line) = (module.file.as_str(), format!("{}:{needs}\n", module.file));
            index += &line;
            if for_machine.contains(file) {
                machines_index += &line;
            }

            let is_needed = for_machine.contains(file) || for_driver.contains(file);
            let is_drivers = module.outside.is_some() || wanted.is_rebuilt && file.contains("drivers/nvme/");
            let Files { system, job } = if is_needed { &mut *files } else { &mut others };
            let archive = if is_drivers && !for_machine.contains(file) { job } else { system };
            let path = self.folder.as_deref().unwrap_or(Path::new("")).join(file);
            match &module.outside {
                Some(bytes) => archive.text(inside(file), &bytes[..]),
                // A distribution may index modules of a package that is not installed.
                None if !is_needed && !path.exists() => {}
                None if !is_needed && wanted.as_links => {
                    archive.link(inside(file), Path::new(HOST_FILES).join(path.canonicalize()?.strip_prefix("/")?));
                }
                None => archive.module(inside(file), &path)?,
            }
            // The host's modprobe goes by an index that still names that file.
            if let Some(replaced) = &module.replaces {
                files.job.link(inside(replaced), Path::new(&"../".repeat(replaced.matches('/').count())).join(file));
            }
        }
        if self.folder.is_some() || !index.is_empty() {
            files.system.text(inside("modules.dep"), machines_index);
            files.job.text(inside("modules.dep"), index);
        }
        Ok(others)
    }
}
