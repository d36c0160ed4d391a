//! `nvreach vm`.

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
    let (all, names) =
        (Check::value_variants(), Check::value_variants().iter().map(Check::to_string).collect::<Vec<_>>());
    match names.iter().position(|it| it == name) {
        Some(index) => Ok(&all[index..=index]),
        None if name == "all" => Ok(all),
        None => Err(format!("there is no such host check; {}", suggest(name, names.iter().map(String::as_str)))),
    }
}

impl Vm {
    pub fn run(self) -> Exit {
        let topology =
            (self.connect.is_empty() && !self.no_device).then(|| source::load(self.topology.as_deref())).transpose()?;
        for path in &self.add {
            path.metadata().map_err(|error| Failure::input(format_args!("--add {}: {error}", path.display())))?;
        }
        let interrupt = Interrupt::register()?;
        let not_started =
            |error| interrupt.status().map_or(Failure::new(NOT_STARTED, error), |status| Failure::new(status, ""));
        let scripts = Scripts::unpack(interrupt.clone()).map_err(not_started)?;
        let server = topology.clone().map(|it| self.serve(it, &scripts)).transpose()?;
        let boot = self
            .prepare(&scripts, topology.as_ref(), server.as_ref().map_or(&self.connect, |it| &it.sockets))
            .map_err(not_started)?;
        let ending = boot.run().map_err(not_started)?;

        // Some checks are settled only when the server has seen the guest go.
        let subsystem = server.map(|it| it.subsystem.clone());
        let raised = subsystem.is_some_and(|it| self.report_denied(&it));
        if let Some(path) = &self.console
            && let Err(error) = std::fs::write(path, boot.read("console"))
        {
            log::error!("--console {}: {error}", path.display());
        }
        boot.read("qemu")
            .lines()
            .filter(|it| !it.contains("terminating on signal"))
            .for_each(|line| _ = writeln!(io::stderr(), "{line}"));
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
        console.lines().skip(skipped).for_each(|line| _ = writeln!(io::stderr(), "console: {line}"));
        Err(Failure::new(status, cause))
    }

    fn serve(&self, topology: Topology, scripts: &Scripts) -> Result<Server, Failure> {
        let seed = self.topology.as_deref().map(source::seed).unwrap_or_default();
        let (dir, options) =
            (self.run_dir.clone().unwrap_or(scripts.path("run")), Options { guest_control: true, ..self.options });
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

        let mut image: Vec<OsString> =
            vec![scripts.path("initramfs").into(), "--nvreach".into(), std::env::current_exe()?.into()];
        let mut option = |name: &str, value: OsString| image.extend([name.into(), value]);
        let nodes = self.namespaces.map(|count| if count == 0 { "none".into() } else { count.to_string() });
        nodes
            .or(topology.map(|it| expected_nodes(it, &append).to_string()))
            .into_iter()
            .for_each(|it| option("--nodes", it.into()));
        topology.iter().flat_map(|it| &it.controllers).for_each(|it| option("--controller", it.name.as_str().into()));
        self.add.iter().for_each(|path| option("--add", path.into()));
        let mut command = self.command.clone();
        if command.is_empty() && !interactive {
            // A serial line has no end of file, so a shell's piped input goes in as a script.
            io::copy(&mut io::stdin(), &mut std::fs::File::create(scripts.path(".input"))?)?;
            option("--add", scripts.path(".input").into());
            command = vec!["sh".into(), ".input".into()];
        }
        scripts.run("build-image.sh", &[image, vec!["--".into()], command].concat())?;

        let memory = format!("{}M", self.memory.div_ceil(1 << 20));
        let mut qemu_arguments =
            [[memory, "-smp".into(), self.cpus.to_string()].map(OsString::from).into(), self.qemu_arg.clone()].concat();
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

    /// Says which denied checks were raised, and whether any was.
    fn report_denied(&self, subsystem: &Subsystem) -> bool {
        let denied = Check::value_variants().iter().filter(|check| self.deny.iter().any(|it| it.contains(check)));
        let counts = denied.flat_map(|&check| {
            subsystem
                .controllers
                .iter()
                .map(move |controller| (check, &controller.name, controller.reporter.checks.count(check)))
        });
        let raised: Vec<_> = counts.filter(|it| it.2 > 0).collect();
        for (check, name, count) in &raised {
            let _ =
                writeln!(io::stderr(), "nvreach: host check {check} is denied, and was raised {count} times on {name}");
        }
        !raised.is_empty()
    }
}

/// Linux makes one node for a shared namespace, or without multipath one for each path.
fn expected_nodes(topology: &Topology, append: &str) -> usize {
    let paths = topology.controllers.iter().flat_map(|it| &it.namespaces);
    let per_path = append
        .split_whitespace()
        .filter_map(|it| it.split_once("core.multipath="))
        .any(|(_, value)| value.starts_with(['N', 'n', '0']));
    if per_path { paths.count() } else { paths.collect::<BTreeSet<_>>().len() }
}
