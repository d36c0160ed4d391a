//! The folder of saved guests, under races, deaths and disks that will not do.

use super::*;
use rustix::process::Signal;
use std::os::unix::fs::{FileExt, PermissionsExt};

#[test]
fn a_damaged_file_is_never_loaded_and_runs_side_by_side_save_one_guest() {
    let cache = Cache::new();
    let vm = || cache.vm(&[], "present 30");
    // A run that is killed leaves no claim, and what it may have written is cleared away.
    let mut first = Running::start(vm().stderr(Stdio::piped()));
    assert!(BufReader::new(first.child.stderr.take().unwrap()).lines().any(|line| line.unwrap().contains(SAVING)));
    assert_eq!(begins(&mut vm()), ["the guest boots: another run is saving it"]);
    signal(first.child.id(), Signal::KILL);
    first.status();
    fs::write(cache.folder().join("part"), "half a guest").unwrap();
    fs::write(cache.folder().join("00000000-before-the-host-booted.guest"), "old").unwrap();
    assert_eq!(run(&mut vm()).1, [SAVING, LOADED]);
    let [saved] = &cache.guests()[..] else { panic!("{:?}", cache.guests()) };

    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| assert_eq!(run(&mut vm()).1, [LOADED]));
        }
    });
    let read_only = r#"mount --bind -o ro "$NVREACH_CACHE" "$NVREACH_CACHE""#;
    if rustix::process::geteuid().is_root() {
        assert_eq!(run(&mut after(read_only, &vm())).1, [LOADED]);
    }

    let (whole, refusal) = (fs::read(saved).unwrap(), "the saved guest will not do: its file is damaged");
    let is_refused = || begins::<2>(&mut vm()).contains(&refusal.into()) && !saved.exists();
    for place in [0, whole.len() / 2, whole.len() - 200_000, whole.len() - 100, whole.len() - 10, whole.len() - 1] {
        fs::write(saved, &whole).unwrap();
        fs::File::options().write(true).open(saved).unwrap().write_all_at(&[!whole[place]], place as u64).unwrap();
        assert!(is_refused(), "{place}");
    }
    for length in [0, 4096] {
        fs::write(saved, &whole[..length]).unwrap();
        assert!(is_refused(), "{length}");
    }
}

#[test]
fn the_guest_that_has_gone_unused_longest_makes_room() {
    let cache = Cache::new();
    let vm = |limit: &str| {
        let mut command = cache.vm(&[], "true");
        command.env("NVREACH_SAVED_LIMIT", limit);
        command
    };
    assert_eq!(begins(&mut vm("0")), ["the guest boots: NVREACH_SAVED_LIMIT is 0"]);
    assert!(begins::<1>(&mut vm("much"))[0].contains("WARN ] NVREACH_SAVED_LIMIT: "));
    assert!(begins::<1>(&mut vm("100M"))[0].ends_with("which is over NVREACH_SAVED_LIMIT"));

    // They are named as guests of this boot of the host's are.
    let note = fs::read_dir(cache.folder()).unwrap().next().unwrap().unwrap().path();
    let [old, recent] = [(1, "old"), (2, "recent")].map(|(day, name)| {
        let path = note.with_extension(format!("{name}.guest"));
        let file = fs::File::create(&path).unwrap();
        file.set_len(300 << 20).unwrap();
        file.set_modified(std::time::UNIX_EPOCH + std::time::Duration::from_secs(day * 86_400)).map(|()| path).unwrap()
    });
    assert_eq!(run(&mut vm("700M")).1, [SAVING, LOADED]);
    assert!(!old.exists() && recent.exists() && cache.guests().len() == 2);
}

#[test]
fn a_cache_that_cannot_be_written_or_trusted_costs_only_a_boot() {
    let cache = Cache::new();
    let vm = || cache.vm(&[], "present 30");
    let read_only = r#"mount --bind -o ro "$NVREACH_CACHE" "$NVREACH_CACHE""#;
    let (_, log) = run(&mut after(read_only, &vm()));
    assert!(log.len() == 1 && log[0].contains("Read-only file system"), "{log:?}");

    let own = r#"saved=$NVREACH_CACHE/nvreach-parts-1/saved-0; mkdir -p "$saved""#;
    let small = |size: &str| format!(r#"{own}; mount -t tmpfs -o size={size},mode=700 none "$saved""#);
    assert_eq!(begins(&mut after(&small("100M"), &vm())), ["the guest boots: the cache's disk is too full to save it"]);
    // The disk fills while the guest boots.
    let fill = r#"timeout 60 sh -c 'until ls "$0"/*.note; do sleep 0.1; done; sleep 1; fallocate -l 590M "$0/rest"' \
        "$saved" >/dev/null 2>&1 & true"#;
    let (_, log) = run(&mut after(&format!("{}; {fill}", small("600M")), &vm()));
    assert!(log.len() == 3 && log[1].contains("is not kept: No space left") && log[2] == LOADED, "{log:?}");

    fs::create_dir_all(cache.folder()).unwrap();
    fs::set_permissions(cache.folder(), PermissionsExt::from_mode(0o755)).unwrap();
    assert!(begins::<1>(&mut vm())[0].ends_with("is not yours alone"));
}
