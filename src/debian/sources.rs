//! Looks in the host's apt sources for what may be a Debian mirror. A file that makes no sense is passed over.

use deb822_fast::Deb822;
use std::fs;
use std::path::Path;

const CODENAMES: [&str; 6] = ["bullseye", "bookworm", "trixie", "forky", "duke", "sid"];
/// Vendors use these names too, so such a source comes last.
const ALIASES: [&str; 5] = ["oldoldstable", "oldstable", "stable", "testing", "unstable"];

/// The URLs, the likeliest first. `apt` is a folder such as `/etc/apt`.
pub fn candidates(apt: &Path) -> Vec<String> {
    let parts = fs::read_dir(apt.join("sources.list.d")).into_iter().flatten().flatten();
    let mut files: Vec<_> = parts.map(|entry| entry.path()).chain([apt.join("sources.list")]).collect();
    files.sort();
    let sources: Vec<(String, String)> = files.iter().flat_map(|file| sources_in(file)).collect();
    let named = |names: &'static [&str]| sources.iter().filter(|(_, suite)| names.contains(&suite.as_str()));
    let mut urls = Vec::new();
    for url in named(&CODENAMES).chain(named(&ALIASES)).flat_map(|(url, _)| expand(url)) {
        if !urls.contains(&url) {
            urls.push(url);
        }
    }
    urls
}

/// Each URL and suite that has the component `main`.
fn sources_in(file: &Path) -> Vec<(String, String)> {
    let text = fs::read_to_string(file).unwrap_or_default();
    let mut found = Vec::new();
    if file.extension().is_some_and(|extension| extension == "list") {
        for line in text.lines().filter_map(|line| line.split('#').next()?.trim().strip_prefix("deb")) {
            let after_options = line.split_once(']').filter(|_| line.trim_start().starts_with('['));
            if let [url, suite, components @ ..] =
                &after_options.map_or(line, |(_, rest)| rest).split_whitespace().collect::<Vec<_>>()[..]
                && components.contains(&"main")
            {
                found.push((url.to_string(), suite.to_string()));
            }
        }
    } else if file.extension().is_some_and(|extension| extension == "sources") {
        for source in text.parse::<Deb822>().iter().flat_map(Deb822::iter) {
            let words = |field| source.get(field).unwrap_or_default().split_whitespace().map(String::from);
            if source.get("Enabled") != Some("no") && words("Components").any(|word| word == "main") {
                found.extend(words("URIs").flat_map(|url| words("Suites").map(move |suite| (url.clone(), suite))));
            }
        }
    }
    found
}

/// Debian's cloud images name a file that lists the mirrors.
fn expand(url: &str) -> Vec<String> {
    let list = url.strip_prefix("mirror+file:").map(|path| fs::read_to_string(path).unwrap_or_default());
    let urls = list.as_deref().unwrap_or(url).lines().filter_map(|line| line.split_whitespace().next());
    let is_usable = |url: &&str| ["http://", "https://", "file:"].iter().any(|scheme| url.starts_with(scheme));
    urls.filter(is_usable).map(String::from).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn debians_own_sources_come_first_and_nothing_else_gets_in_the_way() {
        let apt = tempfile::tempdir().unwrap();
        let mirrors = apt.path().join("mirrors");
        fs::create_dir(apt.path().join("sources.list.d")).unwrap();
        fs::write(&mirrors, "# listed\nhttp://listed.test/debian\tpriority:1\n").unwrap();
        let debian = format!(
            "Types: deb\n# a comment\nURIs: mirror+file://{}\nSuites: trixie trixie-updates\nComponents: main\n\n\
             URIs: http://off.test\nSuites: trixie\nComponents: main\nEnabled: no\n",
            mirrors.display()
        );
        for (name, text) in [
            ("sources.list", "deb cdrom:[Debian 12]/ bookworm main\n#deb http://old.test sid main\r\n"),
            ("sources.list.d/a.list", "deb [arch=amd64 signed-by=/key] https://vendor.test/apt stable main\r\n"),
            ("sources.list.d/b.list", "deb https://other.test bookworm stable\ndeb http://u.test noble main\ndeb"),
            ("sources.list.d/broken.sources", "no colon"),
            ("sources.list.d/c.list.save", "deb http://saved.test trixie main"),
            ("sources.list.d/debian.sources", &debian),
        ] {
            fs::write(apt.path().join(name), text).unwrap();
        }
        assert_eq!(candidates(apt.path()), ["http://listed.test/debian", "https://vendor.test/apt"]);
    }
}
