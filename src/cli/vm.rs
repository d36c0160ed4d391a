//! `nvreach vm`: serves a topology, boots a guest on it, and turns how the guest ended into an exit status.

use super::failure::FAILED;
use super::outputs::Inputs;
use super::power_watch::PowerWatch;
use super::{Exit, Failure, source};
use crate::device::diagnostics::Check;
use crate::device::options::Options;
use crate::device::server::{Server, StartError, is_management_socket, management_socket, run_dir_of};
use crate::device::storage::Output;
use crate::device::subsystem::Subsystem;
use crate::topology::Topology;
use crate::util::value::{duration, suggest};
use crate::vm::{Debugger, Ending, Guest, HostFiles, Interrupt, Job, Limits, Machine, Outcome, Prepared, Scripts};
use clap::ValueEnum;
use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};

const CRASHED: u8 = 123;
const TIMED_OUT: u8 = 124;
/// `git bisect run` skips a commit that gives this.
const NOT_STARTED: u8 = 125;
const CONSOLE_LINES: usize = 60;
const BOOT_TIMEOUT: Duration = Duration::from_secs(300);

#[derive(clap::Args)]
#[command(after_help = "After a power cut the guest boots again and runs COMMAND again, with NVREACH_BOOT counting \
                        from 1.\n\n\
                        Exit status: that of COMMAND's last run; 123 if the guest's kernel crashed, 124 for a time-out, \
                        125 if the guest could not be started.")]
pub struct Vm {
    /// A topology file [default: the built-in example]
    topology: Option<PathBuf>,
    /// A built kernel tree, a bzImage, an Image or a vmlinux; or one of Debian's: stable or backports, and on
    /// aarch64 also stable-16k or backports-16k
    #[arg(long, value_name = "PATH", default_value = "stable")]
    kernel: PathBuf,
    /// The QEMU to use [default: yours if it has vfio-user-pci, otherwise Debian's]
    #[arg(long, value_name = "FILE")]
    qemu: Option<OsString>,
    /// Copy a file or a folder into the guest's /work, where COMMAND starts
    #[arg(long, value_name = "PATH")]
    add: Vec<PathBuf>,
    /// Give the guest the host's files as its root; what it writes there is thrown away
    #[arg(long)]
    host_root: bool,
    /// Let the guest read and write a folder of the host, at the same path
    #[arg(long, value_name = "DIR")]
    share: Vec<PathBuf>,
    /// More arguments for the guest's kernel
    #[arg(long, value_name = "ARGS", allow_hyphen_values = true)]
    append: Vec<String>,
    /// Give up after so many seconds, all boots included
    #[arg(long, value_name = "S", value_parser = duration)]
    timeout: Option<Duration>,
    /// Give up with 125 if COMMAND has not begun after so many seconds [default: 300, or --timeout if that is
    /// more; never with --gdb]
    #[arg(long, value_name = "S", value_parser = duration)]
    boot_timeout: Option<Duration>,
    /// Fail the run if the guest's driver raises this host check, or any with "all"
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = denied)]
    deny: Vec<&'static [Check]>,
    /// Write each command, register write, event and change to FILE, as JSON lines
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Write the kernel's console to FILE, as it happens
    #[arg(long, value_name = "FILE")]
    console: Option<PathBuf>,
    /// Wait for gdb on a Unix socket before the guest's first instruction [default: a socket whose path is printed]
    #[arg(long, value_name = "SOCKET")]
    gdb: Option<Option<PathBuf>>,
    /// Put the sockets here, so that `nvreach ctl --run-dir DIR` works from outside
    #[arg(long, value_name = "DIR")]
    run_dir: Option<PathBuf>,
    /// Serve nothing, and attach the controller that another server has at SOCKET
    #[arg(long, value_name = "SOCKET", conflicts_with_all = ["topology", "deny", "trace", "run_dir"])]
    connect: Vec<PathBuf>,
    /// Serve nothing; any device comes from --qemu-arg
    #[arg(long, conflicts_with_all = ["topology", "deny", "trace", "run_dir"])]
    no_device: bool,
    /// Wait for N namespaces before COMMAND; with 0, not even for the driver [default: the topology's]
    #[arg(long, value_name = "N")]
    namespaces: Option<usize>,
    #[command(flatten)]
    machine: Machine,
    /// What to run in the guest [default: a shell]
    #[arg(last = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    options: Options,
}

fn denied(name: &str) -> Result<&'static [Check], String> {
    let all = Check::value_variants();
    let names: Vec<String> = all.iter().map(Check::to_string).collect();
    match names.iter().position(|known| known == name) {
        Some(index) => Ok(&all[index..=index]),
        None if name == "all" => Ok(all),
        None => Err(format!("there is no such host check; {}", suggest(name, names.iter().map(String::as_str)))),
    }
}

impl Vm {
    pub fn run(self) -> Exit {
        let serves = self.connect.is_empty() && !self.no_device;
        let topology = if serves { Some(source::load(self.topology.as_deref())?) } else { None };
        for path in &self.add {
            path.metadata().map_err(|error| Failure::input(format_args!("--add {}: {error}", path.display())))?;
        }
        let _inputs = self.check_outputs(topology.as_ref())?;
        let files = HostFiles::new(self.host_root, &self.share, self.machine.arch, !self.add.is_empty())
            .map_err(Failure::input)?;
        let interrupt = Interrupt::register()?;
        let not_started =
            |error| interrupt.status().map_or(Failure::new(NOT_STARTED, error), |status| Failure::new(status, ""));
        let scripts = Scripts::unpack(self.machine.arch, interrupt.clone()).map_err(not_started)?;
        let server = topology.clone().map(|topology| self.serve(topology, &scripts)).transpose()?;
        // These two may lie in the run directory, which the server has just made.
        let create = |path: &PathBuf| {
            Output::open(path)
                .and_then(Output::empty)
                .map_err(|error| Failure::input(format_args!("--console {}: {error}", path.display())))
        };
        let console = self.console.as_ref().map(create).transpose()?;
        let debugger = self.gdb.clone().map(|path| Debugger::listen(path.unwrap_or(scripts.path("gdb"))));
        let debugger = debugger.transpose().map_err(Failure::input)?;
        let management =
            server.as_ref().map_or_else(|| endpoint_beside(&self.connect), |server| server.management.clone());
        let guest = Guest {
            kernel: &self.kernel,
            append: &self.append,
            qemu: self.qemu.as_deref(),
            machine: &self.machine,
            debugger: debugger.as_ref(),
            controllers: server.as_ref().map_or(&self.connect, |server| &server.sockets),
            management: management.as_deref(),
            files,
            job: self.job(topology.as_ref()),
        };
        let watch = match &server {
            Some(server) => PowerWatch::Own(server.subsystem.clone()),
            None => PowerWatch::of_others(&self.connect)?,
        };
        let prepared = guest.prepare(&scripts).map_err(not_started)?;
        let outcome = self.boot_until_done(&prepared, &scripts, &watch, debugger.as_ref(), console.as_ref());
        let outcome = outcome.map_err(not_started)?;

        // Some checks are settled only when the server has seen the guest go.
        let subsystem = server.as_ref().map(|server| server.subsystem.clone());
        let unfinished = server.and_then(|server| server.stop().err());
        if let Some(cause) = &unfinished {
            let _ = writeln!(io::stderr(), "nvreach: {cause}");
        }
        let raised = subsystem.is_some_and(|subsystem| self.report_denied(&subsystem));
        for line in outcome.qemu.lines() {
            if !line.contains("terminating on signal") {
                let _ = writeln!(io::stderr(), "{line}");
            }
        }
        let (status, cause) = match outcome.ending {
            Ending::Exited(0) if raised || unfinished.is_some() => return Ok(FAILED),
            Ending::Exited(status) | Ending::Interrupted(status) => return Ok(status),
            Ending::TimedOut => (TIMED_OUT, format!("timed out after {:?}", self.timeout.unwrap_or_default())),
            Ending::Crashed => (CRASHED, "the guest's kernel crashed".into()),
            Ending::NotStarted(cause) => (NOT_STARTED, cause),
            Ending::Vanished | Ending::PowerCut => {
                (FAILED, "the guest rebooted or stopped before its command ended".into())
            }
        };
        let skipped = outcome.console.lines().count().saturating_sub(CONSOLE_LINES);
        for line in outcome.console.lines().skip(skipped) {
            let _ = writeln!(io::stderr(), "console: {line}");
        }
        Err(Failure::new(status, cause))
    }

    fn check_outputs(&self, topology: Option<&Topology>) -> Result<Inputs, Failure> {
        let mut inputs = topology.map(|topology| Inputs::of(topology, self.topology.as_deref())).unwrap_or_default();
        inputs.add("the kernel's", crate::vm::kernel_files(&self.kernel, self.machine.arch));
        inputs.add("QEMU", &self.qemu);
        inputs.add("a file of --add", &self.add);
        inputs.check_output("--trace", self.trace.as_deref())?;
        inputs.check_output("--console", self.console.as_deref())?;
        Ok(inputs)
    }

    /// Boots the guest, and again after each power cut.
    fn boot_until_done(
        &self,
        guest: &Prepared,
        first_scripts: &Scripts,
        watch: &PowerWatch,
        debugger: Option<&Debugger>,
        console: Option<&File>,
    ) -> anyhow::Result<Outcome> {
        let (mut number, mut start) = (1, None);
        loop {
            let unpack = || Scripts::unpack(self.machine.arch, first_scripts.interrupt.clone());
            let fresh = (number > 1).then(unpack).transpose()?;
            let boot = guest.boot(fresh.as_ref().unwrap_or(first_scripts), number)?;
            let (cuts, _) = watch.seen();
            if let Some(Debugger { path, .. }) = debugger {
                let _ = writeln!(io::stderr(), "nvreach: waiting for gdb: target remote {}", path.display());
            }
            let spent = start.get_or_insert_with(Instant::now).elapsed();
            let patience = debugger.is_none().then(|| BOOT_TIMEOUT.max(self.timeout.unwrap_or_default()));
            let limits = Limits {
                boot: self.boot_timeout.or(patience),
                whole: self.timeout.map(|timeout| timeout.saturating_sub(spent)),
                servers: &self.connect,
                has_lost_power: &|| watch.seen().0 != cuts,
            };
            let outcome = boot.run(&limits, console)?;
            if !matches!(outcome.ending, Ending::PowerCut) {
                return Ok(outcome);
            }
            number += 1;
            let how = watch.seen().1.map(|cut| format!(", with {cut}")).unwrap_or_default();
            let _ = writeln!(io::stderr(), "nvreach: the power was cut{how}; boot {number} follows");
        }
    }

    fn serve(&self, topology: Topology, scripts: &Scripts) -> Result<Server, Failure> {
        let seed = self.topology.as_deref().map(source::seed).unwrap_or_default();
        let dir = self.run_dir.clone().unwrap_or(scripts.path("run"));
        let options = Options { guest_control: true, cuts_stop_guests: true, ..self.options };
        Server::start(topology, &seed, &dir, options, self.trace.as_deref()).map_err(|error| match error {
            StartError::System(cause) => Failure::new(NOT_STARTED, cause),
            input => input.into(),
        })
    }

    fn job<'a>(&'a self, topology: Option<&'a Topology>) -> Job<'a> {
        let controllers = topology.iter().flat_map(|topology| &topology.controllers);
        let expected = topology.map(|topology| expected_nodes(topology, &self.append.join(" ")));
        Job {
            command: &self.command,
            added: &self.add,
            awaits_driver: self.namespaces != Some(0),
            nodes: self.namespaces.or(expected),
            controllers: controllers.map(|controller| controller.name.as_str()).collect(),
        }
    }

    /// Says which denied checks were raised, and whether any was.
    fn report_denied(&self, subsystem: &Subsystem) -> bool {
        let denied =
            Check::value_variants().iter().filter(|check| self.deny.iter().any(|checks| checks.contains(check)));
        let mut raised = false;
        for &check in denied {
            for controller in &subsystem.controllers {
                let name = &controller.name;
                let count = controller.reporter.checks.count(check);
                if count > 0 {
                    raised = true;
                    let times = if count == 1 { "once".into() } else { format!("{count} times") };
                    let _ = writeln!(
                        io::stderr(),
                        "nvreach: host check {check} is denied, and was raised {times} on {name}"
                    );
                }
            }
        }
        raised
    }
}

/// The management endpoint of the first of these controllers' servers that has one. A killed server leaves its socket
/// behind, so it must answer.
fn endpoint_beside(controllers: &[PathBuf]) -> Option<PathBuf> {
    let mut sockets = controllers.iter().filter_map(|socket| run_dir_of(socket)).map(|dir| management_socket(&dir));
    sockets.find(|socket| is_management_socket(socket) && UnixStream::connect(socket).is_ok())
}

/// Linux makes one node for a shared namespace, or without multipath one for each path.
fn expected_nodes(topology: &Topology, append: &str) -> usize {
    let paths = topology.controllers.iter().flat_map(|controller| &controller.namespaces);
    let per_path = append
        .split_whitespace()
        .filter_map(|argument| argument.split_once("core.multipath="))
        .any(|(_, value)| value.starts_with(['N', 'n', '0']));
    if per_path { paths.count() } else { paths.collect::<BTreeSet<_>>().len() }
}
