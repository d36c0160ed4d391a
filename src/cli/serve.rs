//! `nvreach serve`.

use super::failure::DONE;
use super::{Exit, source};
use crate::device::options::Options;
use crate::device::server::Server;
use crate::util::text::shell_word;
use crate::vm::device_argument;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use std::io::Write;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Serve {
    /// A topology file [default: the built-in example]
    topology: Option<PathBuf>,
    /// The folder for the sockets: DIR/NAME/cntrl for each controller, and DIR/control
    #[arg(long, value_name = "DIR")]
    run_dir: PathBuf,
    /// Let guests change the topology, with `nvreach ctl --device`
    #[arg(long)]
    guest_control: bool,
    /// Write each command, register write, event and change to FILE, as JSON lines
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    #[command(flatten)]
    options: Options,
}

impl Serve {
    pub fn run(self) -> Exit {
        let topology = source::load(self.topology.as_deref())?;
        let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
        let seed = source::seed(self.topology.as_ref().unwrap_or(&self.run_dir));
        let options = Options { guest_control: self.guest_control, ..self.options };
        let server = Server::start(topology, &seed, &self.run_dir, options, self.trace.as_deref())?;

        let mut lines =
            vec!["-object memory-backend-memfd,id=ram,size=1G,share=on -machine q35,memory-backend=ram".to_owned()];
        for (index, socket) in server.sockets.iter().enumerate() {
            let device = device_argument(&std::path::absolute(socket)?, index, server.sockets.len());
            lines.push(format!("-device {}", shell_word(&device)));
        }
        // The server is of use whether or not anybody reads this. In one write, none of it stays buffered.
        let _ = std::io::stdout().write_all((lines.join(" \\\n") + "\n").as_bytes());
        signals.forever().next();
        Ok(DONE)
    }
}
