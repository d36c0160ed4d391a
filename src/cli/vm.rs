//! `nvreach vm`: serves a topology, boots a guest on it, and turns how the guest ended into an exit status.

use super::failure::FAILED;
use super::{Exit, Failure, source};
use crate::device::diagnostics::Check;
use crate::device::options::Options;
use crate::device::server::{Server, StartError};
use crate::device::subsystem::Subsystem;
use crate::topology::Topology;
use crate::util::value::{duration, size, suggest};
use crate::vm::{Boot, Ending, Interrupt, Scripts, device_argument};
use clap::ValueEnum;
use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

const CRASHED: u8 = 123;
const TIMED_OUT: u8 = 124;
/// `git bisect run` skips a commit that gives this.
const NOT_STARTED: u8 = 125;
const CONSOLE_LINES: usize = 60;

#[derive(clap::Args)]
#[command(after_help = "Exit status: COMMAND's own; 123 if the guest's kernel crashed, 124 for a time-out, \
                        125 if the guest could not be started.")]
pub struct Vm {
    /// A topology file [default: the built-in example]
    topology: Option<PathBuf>,
    /// A bzImage of your own, or one of Debian's: stable or backports
    #[arg(long, value_name = "FILE", default_value = "stable")]
    kernel: PathBuf,
    /// The QEMU to use [default: yours if it has vfio-user-pci, otherwise Debian's]
    #[arg(long, value_name = "FILE")]
    qemu: Option<OsString>,
    /// Copy a file or a folder into the guest's /work, where COMMAND starts
    #[arg(long, value_name = "PATH")]
    add: Vec<PathBuf>,
    /// More arguments for the guest's kernel
    #[arg(long, value_name = "ARGS", allow_hyphen_values = true)]
    append: Vec<String>,
    /// Give up after so many seconds, the boot included
    #[arg(long, value_name = "S", value_parser = duration)]
    timeout: Option<Duration>,
    /// Fail the run if the guest's driver raises this host check, or any with "all"
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = denied)]
    deny: Vec<&'static [Check]>,
    /// Write each command, register write, event and change to FILE, as JSON lines
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Keep the kernel's console in FILE
    #[arg(long, value_name = "FILE")]
    console: Option<PathBuf>,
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
    /// The guest's processors
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    cpus: u8,
    /// The guest's RAM
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = "1GiB")]
    memory: u64,
    /// One more argument for QEMU, placed before the device's
    #[arg(long, value_name = "ARG", allow_hyphen_values = true)]
    qemu_arg: Vec<OsString>,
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
        let interrupt = Interrupt::register()?;
        let not_started =
            |error| interrupt.status().map_or(Failure::new(NOT_STARTED, error), |status| Failure::new(status, ""));
        let scripts = Scripts::unpack(interrupt.clone()).map_err(not_started)?;
        let server = topology.clone().map(|topology| self.serve(topology, &scripts)).transpose()?;
        let sockets = server.as_ref().map_or(&self.connect, |server| &server.sockets);
        let boot = self.prepare(&scripts, topology.as_ref(), sockets).map_err(not_started)?;
        let ending = boot.run().map_err(not_started)?;

        // Some checks are settled only when the server has seen the guest go.
        let subsystem = server.map(|server| server.subsystem.clone());
        let raised = subsystem.is_some_and(|subsystem| self.report_denied(&subsystem));
        if let Some(path) = &self.console
            && let Err(error) = std::fs::write(path, boot.read("console"))
        {
            log::error!("--console {}: {error}", path.display());
        }
        for line in boot.read("qemu").lines() {
            if !line.contains("terminating on signal") {
                let _ = writeln!(io::stderr(), "{line}");
            }
        }
        let (status, cause) = match ending {
            Ending::Exited(0) if raised => return Ok(FAILED),
            Ending::Exited(status) | Ending::Interrupted(status) => return Ok(status),
            Ending::TimedOut => (TIMED_OUT, format!("timed out after {:?}", self.timeout.unwrap_or_default())),
            Ending::Crashed => (CRASHED, "the guest's kernel crashed".into()),
            Ending::NotStarted(cause) => (NOT_STARTED, cause),
            Ending::Vanished => (FAILED, "the guest rebooted or stopped before its command ended".into()),
        };
        let console = boot.read("console");
        let skipped = console.lines().count().saturating_sub(CONSOLE_LINES);
        for line in console.lines().skip(skipped) {
            let _ = writeln!(io::stderr(), "console: {line}");
        }
        Err(Failure::new(status, cause))
    }

    fn serve(&self, topology: Topology, scripts: &Scripts) -> Result<Server, Failure> {
        let seed = self.topology.as_deref().map(source::seed).unwrap_or_default();
        let dir = self.run_dir.clone().unwrap_or(scripts.path("run"));
        let options = Options { guest_control: true, ..self.options };
        Server::start(topology, &seed, &dir, options, self.trace.as_deref()).map_err(|error| match error {
            StartError::System(cause) => Failure::new(NOT_STARTED, cause),
            input => input.into(),
        })
    }

    /// Fetches what is missing, and builds the guest's image.
    fn prepare<'a>(
        &'a self,
        scripts: &'a Scripts,
        topology: Option<&Topology>,
        sockets: &[PathBuf],
    ) -> anyhow::Result<Boot<'a>> {
        let kernel = match self.kernel.to_str() {
            _ if self.kernel.is_file() => self.kernel.clone().into(),
            Some(flavour @ ("stable" | "backports")) => scripts.run("fetch-kernel.sh", &[flavour])?,
            _ => anyhow::bail!("--kernel {}: there is no such file", self.kernel.display()),
        };
        let qemu = scripts.run("fetch-qemu.sh", self.qemu.as_slice())?;
        let append = self.append.join(" ");
        let interactive = self.command.is_empty() && io::stdin().is_terminal();
        self.build_image(scripts, topology, &append, interactive)?;

        let memory = format!("{}M", self.memory.div_ceil(1 << 20));
        let mut qemu_arguments: Vec<OsString> = vec![memory.into(), "-smp".into(), self.cpus.to_string().into()];
        qemu_arguments.extend_from_slice(&self.qemu_arg);
        for (index, socket) in sockets.iter().enumerate() {
            let device = device_argument(socket, index, sockets.len());
            qemu_arguments.extend(["-device".into(), device.into()]);
        }
        Ok(Boot {
            scripts,
            qemu,
            kernel,
            append,
            qemu_arguments,
            interactive,
            timeout: self.timeout,
            servers: &self.connect,
        })
    }

    /// Builds the initramfs, which holds this program, the added files and the command to run.
    fn build_image(
        &self,
        scripts: &Scripts,
        topology: Option<&Topology>,
        append: &str,
        interactive: bool,
    ) -> anyhow::Result<()> {
        let mut image: Vec<OsString> =
            vec![scripts.path("initramfs").into(), "--nvreach".into(), std::env::current_exe()?.into()];
        let mut option = |name: &str, value: OsString| image.extend([name.into(), value]);
        match (self.namespaces, topology) {
            (Some(0), _) => option("--nodes", "none".into()),
            (Some(count), _) => option("--nodes", count.to_string().into()),
            (None, Some(topology)) => option("--nodes", expected_nodes(topology, append).to_string().into()),
            (None, None) => {}
        }
        if let Some(topology) = topology {
            for controller in &topology.controllers {
                option("--controller", controller.name.as_str().into());
            }
        }
        for path in &self.add {
            option("--add", path.into());
        }
        let mut command = self.command.clone();
        if command.is_empty() && !interactive {
            // A serial line has no end of file, so a shell's piped input goes in as a script.
            io::copy(&mut io::stdin(), &mut std::fs::File::create(scripts.path(".input"))?)?;
            option("--add", scripts.path(".input").into());
            command = vec!["sh".into(), ".input".into()];
        }
        scripts.run("build-image.sh", &[image, vec!["--".into()], command].concat())?;
        Ok(())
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
                    let _ = writeln!(
                        io::stderr(),
                        "nvreach: host check {check} is denied, and was raised {count} times on {name}"
                    );
                }
            }
        }
        raised
    }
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
