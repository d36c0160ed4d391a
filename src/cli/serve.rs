//! `nvreach serve`.

use super::failure::{DONE, FAILED, Failure};
use super::outputs::Inputs;
use super::{Exit, source};
use crate::device::options::Options;
use crate::device::server::Server;
use crate::util::signals;
use crate::util::text::{printable_json, shell_word, xml};
use crate::vm::device_argument;
use signal_hook::iterator::Signals;
use std::io::Write;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Serve {
    /// A topology file [default: the built-in example]
    topology: Option<PathBuf>,
    /// The folder for the sockets: DIR/NAME/cntrl for each controller, DIR/control, and DIR/management if the
    /// topology has a management endpoint
    #[arg(long, value_name = "DIR")]
    run_dir: PathBuf,
    /// Let guests change the topology, with `nvreach ctl --device`
    #[arg(long)]
    guest_control: bool,
    /// Write each command, register write, event and change to FILE, as JSON lines
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Whose arguments to print
    #[arg(long, value_enum, value_name = "FOR", default_value_t)]
    print: Client,
    #[command(flatten)]
    options: Options,
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Client {
    /// QEMU's, for shared RAM, the machine and the devices
    #[default]
    Qemu,
    /// Only -device, on one line, for a QEMU whose RAM is shared already
    Device,
    /// The elements to add to a libvirt domain
    Libvirt,
    /// The option for virtme-ng's vng, on one line
    VirtmeNg,
}

impl Client {
    /// `devices` are the values for QEMU's `-device`. All but libvirt's is text for a shell.
    fn arguments(self, devices: &[String]) -> String {
        let for_shell: Vec<String> = devices.iter().map(|device| format!("-device {}", shell_word(device))).collect();
        match self {
            Self::Qemu => {
                let ram = "-object memory-backend-memfd,id=ram,size=1G,share=on -machine q35,memory-backend=ram";
                [vec![ram.into()], for_shell].concat().join(" \\\n")
            }
            Self::Device => for_shell.join(" "),
            // vng shares its RAM by itself, and hands the option's value to a second shell.
            Self::VirtmeNg => format!("--qemu-opts={}", shell_word(&for_shell.join(" "))),
            Self::Libvirt => {
                let arguments = devices.iter().flat_map(|device| ["-device", device]);
                let elements: String =
                    arguments.map(|argument| format!("  <qemu:arg value=\"{}\"/>\n", xml(argument))).collect();
                format!(
                    "<memoryBacking>\n  <source type=\"memfd\"/>\n  <access mode=\"shared\"/>\n</memoryBacking>\n\
                     <qemu:commandline xmlns:qemu=\"http://libvirt.org/schemas/domain/qemu/1.0\">\n\
                     {elements}</qemu:commandline>"
                )
            }
        }
    }
}

impl Serve {
    pub fn run(self) -> Exit {
        let topology = source::load(self.topology.as_deref())?;
        let mut inputs = Inputs::of(&topology, self.topology.as_deref());
        inputs.check_output("--trace", self.trace.as_deref())?;
        let mut signals = Signals::new(signals::stopping())?;
        let seed = source::seed(self.topology.as_ref().unwrap_or(&self.run_dir));
        let options = Options { guest_control: self.guest_control, ..self.options };
        let server = Server::start(topology, &seed, &self.run_dir, options, self.trace.as_deref())?;

        let mut devices = Vec::new();
        for (index, socket) in server.sockets.iter().enumerate() {
            devices.push(printable_json(&device_argument(&std::path::absolute(socket)?, index, server.sockets.len())));
        }
        // The server is of use whether or not anybody reads this. In one write, none of it stays buffered.
        let _ = std::io::stdout().write_all((self.print.arguments(&devices) + "\n").as_bytes());
        signals.forever().next();
        server.stop().map_err(|cause| Failure::new(FAILED, cause))?;
        Ok(DONE)
    }
}
