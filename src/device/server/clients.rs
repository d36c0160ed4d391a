//! A socket that gives each of its clients a thread, so that none waits for another.

use crate::util::threads;
use std::io;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::time::Duration;

/// What is spoken on such a socket.
pub trait Service: Send + Sync + 'static {
    /// For its threads.
    const NAME: &str;
    const MAX_CLIENTS: usize;

    fn serve(&self, stream: &UnixStream) -> io::Result<()>;
    /// For a client past the limit.
    fn turn_away(&self, stream: &UnixStream);
}

/// Stops accepting when it is dropped.
pub struct Acceptor(UnixListener);

impl Acceptor {
    pub fn start<S: Service>(socket: UnixListener, service: S) -> io::Result<Self> {
        socket.set_nonblocking(false)?;
        let own = socket.try_clone()?;
        threads::spawn(S::NAME.into(), move || accept(&own, &Arc::new(service)))?;
        Ok(Self(socket))
    }
}

impl Drop for Acceptor {
    fn drop(&mut self) {
        let _ = rustix::net::shutdown(&self.0, rustix::net::Shutdown::Both);
    }
}

fn accept<S: Service>(socket: &UnixListener, service: &Arc<S>) {
    for stream in socket.incoming() {
        match stream {
            // What `accept` says after a shutdown.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => return,
            Err(_) => std::thread::sleep(Duration::from_millis(50)),
            Ok(stream) if Arc::strong_count(service) > S::MAX_CLIENTS => service.turn_away(&stream),
            Ok(stream) => {
                let service = service.clone();
                let _ = threads::spawn(format!("{}-client", S::NAME), move || service.serve(&stream).is_ok());
            }
        }
    }
}
