//! The management endpoint's socket. Each client has a serial line of its own, and one that does not read stops only that.

use super::clients::Service;
use crate::device::diagnostics::{Reporter, Tracer};
use crate::device::management::Endpoint;
use crate::device::options::Options;
use crate::device::subsystem::Subsystem;
use crate::util::threads::{LOW_PRIORITY, lower_priority};
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Weak};

/// The bytes that are answered at a time. That bounds what waits to be sent: they hold at most 24 requests.
const PORTION: usize = 512;

pub struct Management {
    subsystem: Weak<Subsystem>,
    reporter: Arc<Reporter>,
    options: Options,
}

impl Management {
    pub fn new(subsystem: &Arc<Subsystem>, options: Options) -> Self {
        let reporter = Arc::new(Reporter::new(Self::NAME, subsystem.tracer.as_ref().map(Tracer::giving_way)));
        Self { subsystem: Arc::downgrade(subsystem), reporter, options }
    }
}

impl Service for Management {
    const NAME: &str = "management";
    const MAX_CLIENTS: usize = 16;

    fn serve(&self, mut stream: &UnixStream) -> io::Result<()> {
        lower_priority(LOW_PRIORITY);
        let (mut endpoint, mut bytes) = (None, [0; PORTION]);
        loop {
            let length = stream.read(&mut bytes)?;
            let Some(subsystem) = self.subsystem.upgrade().filter(|_| length > 0) else { return Ok(()) };
            let endpoint =
                endpoint.get_or_insert_with(|| Endpoint::new(&subsystem, self.reporter.clone(), self.options));
            let answer = endpoint.exchange(&subsystem, &bytes[..length]);
            drop(subsystem);
            stream.write_all(&answer)?;
        }
    }

    fn turn_away(&self, _: &UnixStream) {
        self.reporter
            .log(log::Level::Warn, format_args!("a client was turned away: the limit is {}", Self::MAX_CLIENTS));
    }
}
