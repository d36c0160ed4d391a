//! The kernel's command line.
//!
//! May use: nothing.

use anyhow::{Result, ensure};

/// Linux's limit, on both architectures. Past it, a kernel hangs without a word or drops the rest.
const LONGEST: usize = 2047;

/// An oops ends the guest, and its stacks can be asked for. The console gets every line of the log, also during a
/// suspend, and says of each whether the kernel wrote it.
pub const ALWAYS: &str = "panic=-1 oops=panic sysrq_always_enabled ignore_loglevel no_console_suspend console_msg_format=syslog printk.time=1";

/// The user's arguments, split as the kernel does it: a space between double quotes is part of a word.
pub fn words(append: &[String]) -> Vec<String> {
    let mut is_quoted = false;
    let ends_word = |letter: char| {
        is_quoted ^= letter == '"';
        letter.is_ascii_whitespace() && !is_quoted
    };
    append.join(" ").split(ends_word).filter(|word| !word.is_empty()).map(String::from).collect()
}

/// The user's arguments come last, and so win. The kernel passes `NVREACH_BOOT` on, as it does not know it.
pub fn join(ours: &[&str], boot: u64, append: &[String]) -> String {
    let variable = format!("NVREACH_BOOT={boot}");
    let words: Vec<&str> = ours.iter().copied().chain([&*variable]).chain(append.iter().map(String::as_str)).collect();
    words.join(" ")
}

/// It leaves room to count a million boots.
pub fn check(ours: &[&str], append: &[String]) -> Result<()> {
    let (room, wanted) = (LONGEST - join(ours, 999_999, &[]).len() - 1, append.join(" ").len());
    ensure!(wanted <= room, "--append has {wanted} bytes, and the kernel's limit of {LONGEST} leaves it {room}");
    let is_format = |word: &String| word.replace('-', "_").trim_matches('"') == "console_msg_format=default";
    ensure!(
        !words(append).iter().any(is_format),
        "--append: with console_msg_format=default, the kernel's reports cannot be told from a job's words"
    );
    Ok(())
}

/// The first of the user's arguments that hides from the kernel where a new device's memory and interrupt can go.
pub fn needs_firmware(append: &[String]) -> Option<String> {
    const HARMLESS: [&str; 5] = ["nomsi", "noaer", "noats", "noari", "realloc"];
    words(append).into_iter().find(|word| match word.trim_matches('"').split_once('=') {
        Some(("pci", options)) => !options.split(',').all(|option| HARMLESS.contains(&option.trim_matches('"'))),
        Some((name, _)) => ["acpi", "mem", "memmap", "pirq"].contains(&name),
        None => word.trim_matches('"') == "nolapic",
    })
}

/// Lines for `modprobe.conf`. busybox finds a module's other parameters on the command line by itself, but not where
/// the module's name has a dash, the parameter has no value, or the whole word is quoted.
pub fn module_options(append: &[String]) -> String {
    let line = |word: &String| {
        let (is_quoted, word) = (word.starts_with('"'), word.trim_start_matches('"'));
        let (name, value) =
            word.split_once('=').map_or((word.trim_end_matches('"'), None), |(name, value)| (name, Some(value)));
        let (module, parameter) = name.split_once('.')?;
        let value = value.map(|value| format!("={}{value}", if is_quoted { "\"" } else { "" }));
        let is_missed = is_quoted || module.contains('-') || value.is_none();
        is_missed.then(|| format!("options {module} {parameter}{}\n", value.unwrap_or_default().replace('\n', " ")))
    };
    words(append).iter().take_while(|word| *word != "--").filter_map(line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quoted_value_is_one_word_and_spoils_no_other() {
        let append = [r#"a-b.c="d e.f=g" a-b.h=3 i_j.k=1"#.into(), r#"l.m "n.o=p q" r=s.t -- u-v.w=x"#.into()];
        assert_eq!(
            module_options(&append),
            "options a-b c=\"d e.f=g\"\noptions a-b h=3\noptions l m\noptions n o=\"p q\"\n"
        );
    }
}
