//! The folder of `--results`.

use super::*;
use serde_json::json;
use std::fs;

/// Each case's name, and the message of its failure.
fn junit(folder: &Path) -> Vec<(String, Option<String>)> {
    let text = fs::read_to_string(folder.join("junit.xml")).unwrap();
    let document = roxmltree::Document::parse(&text).unwrap();
    let cases = document.root_element().children().filter(|node| node.is_element());
    let failure =
        |case: roxmltree::Node| case.first_element_child().map(|node| node.attribute("message").unwrap().into());
    cases.map(|case| (case.attribute("name").unwrap().into(), failure(case))).collect()
}

/// The guest shares the folder, and lays traps in it.
#[test]
fn it_has_the_output_and_every_version_that_took_part() {
    let dir = awkward_folder();
    let [results, trace, precious] = ["results", "trace", "precious"].map(|name| dir.path().join(name));
    fs::create_dir(&results).unwrap();
    fs::write(&precious, "precious").unwrap();
    std::os::unix::fs::symlink(&precious, results.join("console.txt")).unwrap();
    let script = r#". guest-tests/lib.sh; refused 0x4188 copy 10 11 >/dev/null; uname -r; nvme version >&2
        cd "$0"; for name in result.json junit.xml trace.jsonl; do ln -sf ../precious $name; done"#;
    let mut command = vm(&["topologies/basic.toml", "--deny", "copy-ruled-out"]);
    command.arg("--results").arg(&results).arg("--share").arg(&results).arg("--trace").arg(&trace);
    let (status, release, err) =
        output(command.env("NVREACH_NO_KVM", "1").args(["--", "sh", "-ec", script]).arg(&results));
    assert_eq!((status, fs::read_to_string(precious).unwrap().as_str()), (1, "precious"), "{err}");

    let (result, text) = (result(&results), |name| fs::read_to_string(results.join(name)).unwrap());
    let string =
        |pointer| result.pointer(pointer).and_then(|value| value.as_str()).unwrap_or_else(|| panic!("{pointer}"));
    assert_eq!([&result["version"], &result["status"], &result["command"]["status"]], [1, 1, 0]);
    assert_eq!((&result["checks"], &result["reports"]), (&json!({"c0": {"copy-ruled-out": 1}}), &json!([])));
    assert_eq!((string("/kernel/release"), string("/accelerator")), (release.trim(), "tcg"));
    assert!(
        text("console.txt").contains(string("/kernel/version")) && string("/kernel/version").contains(release.trim())
    );
    assert!(passes(Command::new("sha256sum").arg(fetched("x86_64", "stable"))).starts_with(string("/kernel/sha256")));
    for program in ["qemu", "virtiofsd"].map(|name| &result[name]) {
        let version = passes(Command::new(program["path"].as_str().unwrap()).arg("--version"));
        assert_eq!(version.lines().next(), program["version"].as_str());
    }
    let nvme_cli = result["packages"].as_array().unwrap().iter().find(|package| package["name"] == "nvme-cli").unwrap();
    assert!(text("stderr.txt").contains(nvme_cli["version"].as_str().unwrap().split('-').next().unwrap()));
    assert_eq!((string("/topology/text"), text("stdout.txt")), (common::BASIC, release));
    assert!(text("kernel-config.txt").contains("\nCONFIG_BLK_DEV_NVME=y\n"));
    assert!(
        text("trace.jsonl").contains("share no association")
            && text("trace.jsonl") == fs::read_to_string(trace).unwrap()
    );
    let failed: Vec<String> = junit(&results).into_iter().filter_map(|(name, failure)| failure.map(|_| name)).collect();
    assert_eq!(failed, ["host-checks"]);
}

/// They all use one folder, so each must also clear what the last has left.
#[test]
fn it_tells_the_truth_however_the_run_ends() {
    let dir = tempfile::tempdir().unwrap();
    let (folder, wrong) = (dir.path().join("a/new/one"), dir.path().join("wrong.toml"));
    fs::write(&wrong, "\"<&\\u001b\" = 1").unwrap();
    let with = |options: &[&str], script| shell(&[&["--results", folder.to_str().unwrap()], options].concat(), script);
    let holds = |status: Option<i32>, outcome: &str, cause: &str| {
        let result = result(&folder);
        assert_eq!((&result["status"], result["outcome"].as_str()), (&json!(status), Some(outcome)));
        let failure = junit(&folder).into_iter().find_map(|(_, failure)| failure);
        assert!(
            failure.as_ref().map_or(status == Some(0), |failure| failure.contains(cause) && status != Some(0)),
            "{failure:?}"
        );
        let has = |name| folder.join(name).metadata().unwrap().len() > 0;
        assert_eq!(has("stdout.txt"), status == Some(0) || outcome == "interrupted" || status.is_none());
        assert_eq!(has("trace.jsonl") && has("console.txt"), has("stdout.txt"));
    };
    for (options, status, outcome, cause) in [
        (&[][..], 0, "exited", ""),
        (&[wrong.to_str().unwrap()], 2, "not-started", "wrong.toml:1"),
        (&["--kernel", "nowhere"], 125, "not-started", "no such file"),
        (&["--qemu-arg=-S", "--timeout", "1"], 124, "timed-out", "timed out"),
    ] {
        assert_eq!(output(&mut with(options, "echo up")).0, status);
        holds(Some(status), outcome, cause);
    }
    for (how, status, outcome, cause) in [
        (rustix::process::Signal::TERM, Some(143), "interrupted", "interrupted"),
        (rustix::process::Signal::KILL, None, "unfinished", "was killed"),
    ] {
        let mut guest = Running::start(with(&[], "echo up; sleep 600").env("TMPDIR", dir.path()));
        guest.until("up");
        common::eventually("the trace", || (folder.join("trace.jsonl").metadata().unwrap().len() > 0).then_some(()));
        let (second, _, err) = output(&mut with(&[], "true"));
        assert!(second == 2 && err.contains("--results"), "{err}");
        signal(guest.child.id(), how);
        assert_eq!(guest.status(), status);
        holds(status, outcome, cause);
        assert!(result(&folder)["qemu"]["version"].is_string());
    }
}

#[test]
fn it_replaces_nothing_that_the_run_reads() {
    let dir = tempfile::tempdir().unwrap();
    let [topology, image] = ["my.toml", "stdout.txt"].map(|name| dir.path().join(name));
    fs::write(&topology, "[[namespace]]\nid = 1\ngroup = 1\nfile = 'stdout.txt'").unwrap();
    fs::write(&image, [7; 4096]).unwrap();
    refused(&[topology.to_str().unwrap(), "--results", dir.path().to_str().unwrap()], 2, "the image of namespace 1");
    assert_eq!(fs::read(&image).unwrap(), [7; 4096]);
    assert!(result(&dir)["status"] == 2 && junit(dir.path())[0].1.is_some());

    fs::remove_file(&image).unwrap();
    std::os::unix::fs::symlink(&topology, &image).unwrap();
    let [folder, link] = [dir.path(), &image].map(|path| path.to_str().unwrap());
    refused(&["--results", folder, "--add", link], 2, "a file of --add");
    assert!(image.is_symlink());
    refused(&["--results", folder, "--trace", &format!("{folder}/console.txt")], 2, "the file of --results");
}

/// The job fills the disk that has both TMPDIR and the results.
#[test]
fn a_full_disk_loses_no_output_in_silence_and_not_the_verdict() {
    let dir = tempfile::tempdir().unwrap();
    let job =
        "cat /dev/zero >$0/rest 2>&-; seq 3000 >&2; dd if=$(nvme-node 30) of=/dev/null count=200 iflag=direct 2>&-";
    let mut vm = bare_vm(&["--results", "small/results", "--share", "small/share", "--", "sh", "-c", job]);
    vm.arg(dir.path().join("small/share"));
    let script = r#"mkdir small; mount -t tmpfs -o size=160M none small; mkdir small/share
        TMPDIR=$PWD/small "$@" || cp small/results/result.json ."#;
    let mut command = with_own_mounts(script);
    command.arg(vm.get_program()).args(vm.get_args());
    let (_, _, err) = output(with_our_cache(command).current_dir(&dir));
    assert_eq!(err.lines().filter(|line| line.parse::<u32>().is_ok()).count(), 3000, "{err}");
    let result = result(&dir);
    assert_eq!([&result["status"], &result["command"]["status"]], [1, 0]);
    let causes = result["causes"].to_string();
    assert!(causes.contains("trace.jsonl: No space") && causes.contains("stderr.txt: No space"), "{causes}");
}
