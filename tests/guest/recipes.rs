//! The scripts of `recipes/`, as they stand.

use super::*;
use std::fs;
use std::path::Path;

/// A program that finds `nvreach` on its PATH.
fn with_nvreach(program: impl AsRef<std::ffi::OsStr>) -> Command {
    let folder = Path::new(env!("CARGO_BIN_EXE_nvreach")).parent().unwrap();
    let mut command = Command::new(program);
    command.env("PATH", format!("{}:{}", folder.display(), std::env::var("PATH").unwrap())).stdin(Stdio::null());
    command
}

/// The "kernel tree" builds by copying one of Debian's kernels, and the "bug" is not being 6.12.
#[test]
fn bisect_finds_the_bad_commit_and_skips_one_that_does_not_boot() {
    let tree = tempfile::tempdir().unwrap();
    let git = |arguments: &[&str]| {
        let identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"];
        passes(with_nvreach("git").current_dir(&tree).args(identity).args(arguments))
    };
    let kernel =
        |flavour| passes(Command::new(format!("{ROOT}/qemu-scripts/fetch-kernel.sh")).arg(flavour)).trim().to_owned();
    let (good, bad, broken) = (kernel("stable"), kernel("backports"), "Makefile".to_owned());
    git(&["init", "-q"]);
    for (number, image) in [&good, &broken, &broken, &good, &bad, &bad].into_iter().enumerate() {
        fs::write(
            tree.path().join("Makefile"),
            format!("# {number}\nbzImage:\n\tinstall -D '{image}' arch/x86/boot/bzImage\n"),
        )
        .unwrap();
        git(&["add", "Makefile"]);
        git(&["commit", "-qm", &format!("commit {number}")]);
    }
    git(&["bisect", "start", "HEAD", "HEAD~5"]);
    git(&["bisect", "run", &format!("{ROOT}/recipes/bisect.sh"), "grep", "-F", "version 6.12.", "/proc/version"]);
    assert_eq!(git(&["log", "-1", "--format=%s", "bisect/bad"]), "commit 4\n");
    assert!(git(&["bisect", "log"]).contains("git bisect skip"));
}

#[test]
fn a_ci_job_keeps_the_junit_file_and_the_trace() {
    let results = tempfile::tempdir().unwrap();
    passes(with_nvreach(format!("{ROOT}/recipes/ci.sh")).arg(results.path()));
    let junit = fs::read_to_string(results.path().join("junit.xml")).unwrap();
    assert!(
        junit.starts_with("<?xml") && junit.contains(r#"failures="0""#) && junit.ends_with("</testsuite>\n"),
        "{junit}"
    );
    let errors = passes(nvreach().arg("trace").arg(results.path().join("trace.jsonl")).arg("--errors"));
    assert!(errors.contains("share no association"), "{errors}");
}

#[test]
fn linux_times_out_and_resets_the_controller() {
    let out = passes(&mut with_nvreach(format!("{ROOT}/recipes/timeout.sh")));
    assert!(out.contains("timeout, aborting") && out.contains("timeout, reset controller"), "{out}");
}
