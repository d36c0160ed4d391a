//! Each suite of `guest-tests/`, on both of Debian's kernels.

use super::*;

#[track_caller]
fn suite(kernel: &str, options: &[&str], name: &str, cases: usize) {
    let out = passes(vm(options).args(["--kernel", kernel, "--", "sh", &format!("guest-tests/{name}.sh")]));
    assert_eq!(out.lines().filter(|it| it.starts_with("ok ")).count(), cases, "{out}");
}

macro_rules! on_kernel {
    ($($kernel:ident),*) => {$(
        mod $kernel {
            use super::*;
            const KERNEL: &str = stringify!($kernel);

            #[test]
            fn basic() {
                suite(KERNEL, &["--cpus", "2", "--threads", "2"], "basic", 12);
            }

            #[test]
            fn changes() {
                suite(KERNEL, &[], "changes", 6);
            }

            /// Also shows that a stock kernel doing plain I/O raises no host check.
            #[test]
            fn multipath() {
                let dir = tempfile::tempdir().unwrap();
                let topology = dir.path().join("multipath.toml");
                std::fs::write(&topology, include_str!("../../guest-tests/multipath.toml")).unwrap();
                suite(KERNEL, &[topology.to_str().unwrap(), "--deny", "all"], "multipath", 5);
            }

            #[test]
            fn computational() {
                suite(KERNEL, &["topologies/computational.toml", "--add", "programs/filter.o"], "computational", 6);
            }
        }
    )*};
}

on_kernel!(stable, backports);
