//! The first run, which fetches Debian's packages.

use super::terminal::Terminal;
use super::*;
use std::io::Write;
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

#[test]
fn with_no_qemu_and_no_way_to_fetch_one_it_says_what_to_install() {
    let dir = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink("/bin/true", dir.path().join("qemu-system-x86_64")).unwrap();
    let (status, _, err) = output(
        nvreach()
            .current_dir(ROOT)
            .args(["vm", "--kernel", "Cargo.toml", "--", "true"])
            .env("PATH", format!("{}:{}", dir.path().display(), std::env::var("PATH").unwrap()))
            .env("NVREACH_CACHE", dir.path())
            .env("NVREACH_MIRROR", format!("file:{}/nothing", dir.path().display())),
    );
    assert_eq!((status, err.contains("install QEMU 10.1 or later")), (125, true), "{err}");
}

#[test]
fn two_first_runs_share_one_download_and_later_ones_need_no_network() {
    let cache = tempfile::tempdir().unwrap();
    let fetch = || {
        let mut command = Command::new(Path::new(ROOT).join("qemu-scripts/fetch-kernel.sh"));
        command.env("NVREACH_CACHE", cache.path()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    };
    let ended = [fetch().spawn().unwrap(), fetch().spawn().unwrap()].map(|it| it.wait_with_output().unwrap());
    assert!(ended.iter().all(|it| it.status.success() && it.stdout == ended[0].stdout), "{ended:?}");
    let said = String::from_utf8([&ended[0].stderr[..], &ended[1].stderr].concat()).unwrap();
    assert_eq!(
        ["fetching depmod", "fetching Debian's stable"].map(|what| said.matches(what).count()),
        [1, 1],
        "{said}"
    );
    let kernel = passes(fetch().env("NVREACH_MIRROR", format!("file:{}/nothing", cache.path().display())));
    assert!(Path::new(kernel.trim()).is_file());
}

#[test]
fn the_cache_of_an_earlier_release_still_serves_without_a_network() {
    let cache = tempfile::tempdir().unwrap();
    let link = |target: &Path, name| std::os::unix::fs::symlink(target, cache.path().join(name)).unwrap();
    std::fs::create_dir(cache.path().join("kernel-stable-1")).unwrap();
    link(&fetched("x86_64", "kernel", &[]), "kernel-stable-1/vmlinuz");
    link(&fetched("x86_64", "guest", &[]), "guest-1");
    let mut command = shell(&["--qemu", fetched("x86_64", "qemu", &[]).to_str().unwrap()], "nvme-node 30");
    command.env("NVREACH_CACHE", cache.path()).env("NVREACH_MIRROR", format!("file:{}/none", cache.path().display()));
    let (status, _, err) = output(&mut command);
    assert_eq!((status, err.contains("which has no modules")), (0, true), "{err}");
}

/// The URL of a mirror that has lost the first `losses` packages that it is asked for, and otherwise redirects
/// to the machine's own; and the count of those that it has yet to lose.
fn flaky_mirror(losses: usize) -> (String, Arc<AtomicUsize>) {
    let real = passes(Command::new("bash").args(["-c", ". qemu-scripts/debian.sh; mirror"]).current_dir(ROOT));
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (url, left) = (format!("http://{}", listener.local_addr().unwrap()), Arc::new(AtomicUsize::new(losses)));
    let to_lose = left.clone();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().map(Result::unwrap) {
            let head: Vec<String> =
                BufReader::new(&stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
            let Some(path) = head.first().and_then(|request| request.split(' ').nth(1)) else { continue };
            let lose = || to_lose.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |left| left.checked_sub(1)).is_ok();
            let answer = match path.ends_with(".deb") && lose() {
                true => "404 Not Found".into(),
                false => format!("302 Found\r\nLocation: {}{path}", real.trim().trim_end_matches('/')),
            };
            let _ = write!(stream, "HTTP/1.1 {answer}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n");
        }
    });
    (url, left)
}

fn fetch_tools(cache: &Path, mirror: &str) -> Command {
    let mut command = Command::new(format!("{ROOT}/qemu-scripts/fetch-tools.sh"));
    command.env("NVREACH_CACHE", cache).env("NVREACH_MIRROR", mirror);
    command
}

#[test]
fn a_failed_download_is_tried_again_and_a_terminal_gets_a_bar() {
    let (cache, (mirror, left)) = (awkward_folder(), flaky_mirror(1));
    let mut terminal = Terminal::new(24, 80);
    let mut fetch = terminal.spawn(fetch_tools(cache.path(), &mirror));
    let shown = terminal.until("/tools-1\r\n");
    assert!(fetch.wait().unwrap().success() && left.load(Ordering::SeqCst) == 0, "{shown}");
    assert!(
        shown.contains("trying again") && shown.contains("downloading   [") && shown.contains("unpacking     [###")
    );
    assert_eq!(shown.lines().count(), 3, "{shown}");
}

#[test]
fn a_download_that_keeps_failing_is_given_up_with_its_cause() {
    let (cache, (mirror, _)) = (tempfile::tempdir().unwrap(), flaky_mirror(usize::MAX));
    let (status, _, err) = output(&mut fetch_tools(cache.path(), &mirror));
    assert_eq!((status, err.matches("trying again").count()), (1, 2), "{err}");
    assert!(err.contains("404") && !err.contains('\r') && !cache.path().join("tools-1").exists(), "{err}");
}

/// The mirror takes the connection and never answers.
#[test]
fn a_download_does_not_outlive_kill_9() {
    let (cache, mirror) = (tempfile::tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let mut command = bare_vm(&["--", "true"]);
    command.env("NVREACH_CACHE", cache.path()).env("TMPDIR", cache.path());
    let mut run = Running::start(command.env("NVREACH_MIRROR", format!("http://{}", mirror.local_addr().unwrap())));
    let _connection = mirror.accept().unwrap();
    let processes = descendants(run.child.id());
    assert!(processes.iter().any(|pid| command_line(*pid).contains("apt-get")));
    run.child.kill().unwrap();
    all_end(&processes);
}
