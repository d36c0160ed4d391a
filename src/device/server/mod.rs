//! Puts a subsystem on its sockets: a vfio-user server for each controller, the control socket, and the management
//! endpoint's.
//!
//! May use: `management`, `pci`, `controller`, `control`, `poller`, `connection`, `subsystem`, `dma`, `diagnostics`, `options`,
//! `topology`, `spec`, `util`.

mod channel;
mod clients;
mod control;
mod irqs;
mod listener;
mod management;
mod run_dir;
mod session;

pub use run_dir::{control_socket, controller_socket, is_management_socket, management_socket, run_dir_of};
#[cfg(any(test, fuzzing))]
pub use {channel::Channel, channel::Message, session::Session};

use crate::device::controller::start_pollers;
use crate::device::diagnostics::Tracer;
use crate::device::options::Options;
use crate::device::subsystem::Subsystem;
use crate::topology::{Capability, Topology};
use crate::util::threads;
use clients::Acceptor;
use control::Control;
use management::Management;
use run_dir::RunDir;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::fs::File;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// Why a server did not start.
#[derive(Debug)]
pub enum StartError {
    /// The topology, or an image that it names.
    Input(String),
    System(String),
}

/// Serves until it is dropped, and then removes its sockets.
pub struct Server {
    pub subsystem: Arc<Subsystem>,
    pub sockets: Vec<PathBuf>,
    pub management: Option<PathBuf>,
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
    _acceptors: Vec<Acceptor>,
    _run_dir: RunDir,
}

impl Server {
    /// `seed` tells this subsystem from others; see `Identity`.
    pub fn start(
        topology: Topology,
        seed: &[u8],
        dir: &Path,
        options: Options,
        trace: Option<&Path>,
    ) -> Result<Self, StartError> {
        let system = |error: std::io::Error| StartError::System(error.to_string());
        // Each image and each interrupt vector takes a descriptor.
        let files = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
        // With a handler, a write past the limit on file size fails instead of killing us.
        signal_hook::flag::register(libc::SIGXFSZ, Arc::default()).map_err(system)?;

        let mut run_dir = RunDir::claim(dir)?;
        let names: Vec<String> = topology.controllers.iter().map(|controller| controller.name.clone()).collect();
        let sockets: Vec<PathBuf> = names.iter().map(|name| controller_socket(dir, name)).collect();
        let management = topology.settings.has(Capability::ManagementEndpoint).then(|| management_socket(dir));
        for path in sockets.iter().chain([&control_socket(dir)]).chain(&management) {
            run_dir::check(path)?;
        }
        let tracer = trace.map(|path| {
            let file = open_trace(path).map_err(|error| StartError::Input(format!("{}: {error}", path.display())))?;
            Tracer::start(file, names).map_err(system)
        });
        let subsystem =
            Subsystem::new(topology, seed, options.threads.into(), tracer.transpose()?).map_err(StartError::Input)?;
        if subsystem.snapshot().all().next().is_none() {
            log::warn!(
                "the topology has no namespace, so hosts will find no disk; `nvreach example` prints one that has"
            );
        }
        let subsystem = Arc::new(subsystem);
        let pollers = start_pollers(options.threads.into()).map_err(system)?;
        let listeners = sockets.iter().map(|path| run_dir.bind(path)).collect::<Result<Vec<_>, _>>()?;
        let control = Acceptor::start(run_dir.bind(&control_socket(dir))?, Control(Arc::downgrade(&subsystem)));
        let mut acceptors = vec![control.map_err(system)?];
        if let Some(path) = &management {
            acceptors.push(Acceptor::start(run_dir.bind(path)?, Management::new(&subsystem, options)).map_err(system)?);
        }

        let mut server = Self {
            subsystem,
            sockets,
            management,
            stop: Arc::default(),
            threads: Vec::new(),
            _acceptors: acceptors,
            _run_dir: run_dir,
        };
        for (index, socket) in listeners.into_iter().enumerate() {
            let (subsystem, pollers, stop) = (server.subsystem.clone(), pollers.clone(), server.stop.clone());
            let name = subsystem.controllers[index].name.clone();
            let listener = listener::Listener { socket, subsystem, index, pollers, options, stop };
            server.threads.push(threads::spawn(name, move || listener.run()).map_err(system)?);
        }
        Ok(server)
    }
}

/// Opening a FIFO only to write would wait for its reader, and no signal would end the wait.
fn open_trace(path: &Path) -> std::io::Result<File> {
    let is_fifo = path.metadata().is_ok_and(|metadata| metadata.file_type().is_fifo());
    File::options().read(is_fifo).write(true).create(true).truncate(true).open(path)
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::SeqCst);
        for controller in &self.subsystem.controllers {
            controller.waker.wake();
        }
        // A controller or a power cut that waits for a dead disk must not keep the process alive.
        let deadline = Instant::now() + Duration::from_secs(10);
        let is_busy = || !self.threads.iter().all(JoinHandle::is_finished) || self.subsystem.supply.is_off();
        while is_busy() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(1));
        }
        if let Some(tracer) = &self.subsystem.tracer {
            tracer.flush();
        }
    }
}
