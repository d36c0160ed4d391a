//! Holds the source to its layers: each folder uses just what its head says, and no imports run in a circle.

use proc_macro2::{Delimiter, TokenStream, TokenTree};
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// A module's path from the crate's root.
type Module = Vec<String>;
/// Each file's text, by its path in `src/`.
type Sources = BTreeMap<String, String>;

fn sources() -> Sources {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut sources, mut folders) = (Sources::new(), vec![root.clone()]);
    while let Some(folder) = folders.pop() {
        for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                let name = path.strip_prefix(&root).unwrap().to_str().unwrap();
                sources.insert(name.into(), std::fs::read_to_string(&path).unwrap());
            }
        }
    }
    sources
}

fn module_of(file: &str) -> Module {
    file.trim_end_matches(".rs").trim_end_matches("/mod").split('/').map(String::from).collect()
}

/// The names after "May use:" in a file's head.
fn declared(text: &str) -> Option<BTreeSet<String>> {
    let head: String = text.lines().map_while(|line| line.strip_prefix("//!")).collect();
    let (_, list) = head.split_once("May use:")?;
    Some(list.split('`').skip(1).step_by(2).map(String::from).collect())
}

fn is(token: &TokenTree, text: &str) -> bool {
    !matches!(token, TokenTree::Group(_)) && token.to_string() == text
}

/// Follows one path from `at`, and each branch of a list in braces.
fn follow(tokens: &[TokenTree], mut at: Module, found: &mut Vec<Module>) {
    match tokens {
        [TokenTree::Group(list), ..] if list.delimiter() == Delimiter::Brace => {
            let list: Vec<_> = list.stream().into_iter().collect();
            for branch in list.split(|token| is(token, ",")).filter(|branch| !branch.is_empty()) {
                follow(branch, at.clone(), found);
            }
        }
        [TokenTree::Ident(name), rest @ ..] => {
            match name.to_string().as_str() {
                "crate" => at.clear(),
                "super" => at.truncate(at.len() - 1),
                "self" => {}
                name => at.push(name.into()),
            }
            match rest {
                [a, b, rest @ ..] if is(a, ":") && is(b, ":") => follow(rest, at, found),
                _ => found.push(at),
            }
        }
        _ => found.push(at),
    }
}

/// Collects where each path that starts with `crate` or `super` leads, in macros and inline modules too.
fn scan(stream: TokenStream, module: &Module, found: &mut Vec<Module>) {
    let tokens: Vec<_> = stream.into_iter().collect();
    for (place, token) in tokens.iter().enumerate() {
        let before = |steps| place.checked_sub(steps).map(|place| &tokens[place]);
        if let TokenTree::Group(group) = token {
            let inline_module = before(1).filter(|_| before(2).is_some_and(|token| is(token, "mod")));
            let module = module.iter().cloned().chain(inline_module.map(TokenTree::to_string)).collect();
            scan(group.stream(), &module, found);
        } else if (is(token, "crate") || is(token, "super"))
            && tokens.get(place + 1).is_some_and(|token| is(token, ":") || is(token, "as"))
            && !before(3).is_some_and(|token| is(token, "super"))
        {
            follow(&tokens[place..], module.clone(), found);
        }
    }
}

/// What each layer uses outside itself. A layer is a folder, or a file whose head has a list. What
/// it uses is named by the first step that leaves its own path: `device::queue`, or `spec`.
fn uses(sources: &Sources) -> BTreeMap<Module, BTreeSet<Module>> {
    let layers = sources.iter().filter(|(file, text)| file.ends_with("/mod.rs") || declared(text).is_some());
    let mut uses: BTreeMap<_, _> = layers.map(|(file, _)| (module_of(file), BTreeSet::new())).collect();
    for (file, text) in sources {
        let (module, mut targets) = (module_of(file), Vec::new());
        scan(text.parse().unwrap(), &module, &mut targets);
        for (layer, used) in uses.iter_mut().filter(|(layer, _)| module.starts_with(layer)) {
            for target in targets.iter().filter(|target| !target.starts_with(layer)) {
                let shared = layer.iter().zip(target).take_while(|(ours, theirs)| ours == theirs).count();
                used.insert(target.iter().take(shared + 1).cloned().collect());
            }
        }
    }
    uses
}

fn mistakes(sources: &Sources) -> Vec<String> {
    let (uses, mut mistakes) = (uses(sources), Vec::new());
    for (file, text) in sources {
        let layer = module_of(file);
        let Some(used) = uses.get(&layer) else { continue };
        // That would be a parent's own file or item, and the parent stands above its folders.
        for other in used.iter().filter(|other| !uses.contains_key(*other) || layer.starts_with(other)) {
            mistakes.push(format!("{file} uses {}, which is no layer beside it", other.join("::")));
        }
        let names: BTreeSet<_> = used.iter().filter_map(|other| other.last().cloned()).collect();
        if declared(text).as_ref() != Some(&names) {
            mistakes.push(format!("{file} should say \"May use:\" with {names:?}"));
        }
        let (mut reached, mut next) = (BTreeSet::new(), Vec::from_iter(used));
        while let Some(other) = next.pop() {
            if reached.insert(other) {
                next.extend(uses.get(other).into_iter().flatten());
            }
        }
        if reached.contains(&layer) {
            mistakes.push(format!("{file} is in a circle"));
        }
    }
    mistakes
}

#[test]
fn each_folder_uses_what_its_head_says_and_in_one_direction() {
    let mistakes = mistakes(&sources());
    assert!(mistakes.is_empty(), "{}", mistakes.join("\n"));
}

#[test]
fn the_host_side_takes_nothing_from_the_device() {
    let (uses, layer) = (uses(&sources()), |name: &str| vec![name.to_string()]);
    assert!(uses[&layer("host")].contains(&layer("spec")));
    for below in uses[&layer("host")].iter().chain([&layer("host")]) {
        assert!(!uses[below].contains(&layer("device")), "{below:?}");
    }
}

#[test]
fn an_import_that_runs_the_wrong_way_is_found_however_it_is_written() {
    let circle = "device/queue/mod.rs is in a circle";
    for (file, code, expected) in [
        ("device/queue/pass.rs", "use crate::device::commands::IoCommands;", circle),
        ("device/queue/pass.rs", "use crate::{spec, device::{dma, commands::*}};", circle),
        ("device/queue/pass.rs", "fn f() { m!(super::super::commands::f()) }", circle),
        ("device/queue/mod.rs", "mod inner { use super::super::commands; }", circle),
        ("device/queue/pass.rs", "use crate::vm::Boot;", "device/queue/mod.rs should say"),
        ("device/queue/pass.rs", "use crate::device;", "device/queue/mod.rs uses device, which is no layer"),
        ("device/queue/pass.rs", "use crate as root;", "device/queue/mod.rs uses , which is no layer"),
        ("topology/file.rs", "use crate::device::programs::ebpf;", "topology/mod.rs is in a circle"),
    ] {
        let mut sources = sources();
        sources.get_mut(file).unwrap().push_str(code);
        let mistakes = mistakes(&sources);
        assert!(mistakes.iter().any(|mistake| mistake.starts_with(expected)), "{code}: {mistakes:?}");
    }
}
