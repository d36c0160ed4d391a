//! The control socket: a line in, a line out, and a thread for each client.

use crate::device::control::{MAX_REQUEST, answer, invalid};
use crate::device::subsystem::{Origin, Subsystem};
use crate::util::threads;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Weak};
use std::time::Duration;

const MAX_CLIENTS: usize = 64;

/// Stops accepting when it is dropped.
pub struct Listener(UnixListener);

impl Listener {
    pub fn start(socket: UnixListener, subsystem: Arc<Subsystem>) -> io::Result<Self> {
        socket.set_nonblocking(false)?;
        let (own, subsystem) = (socket.try_clone()?, Arc::downgrade(&subsystem));
        threads::spawn("control".into(), move || accept(&own, &subsystem))?;
        Ok(Self(socket))
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = rustix::net::shutdown(&self.0, rustix::net::Shutdown::Both);
    }
}

fn accept(socket: &UnixListener, subsystem: &Weak<Subsystem>) {
    let clients = Arc::new(());
    for stream in socket.incoming() {
        match stream {
            // What `accept` says after a shutdown.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => return,
            Err(_) => std::thread::sleep(Duration::from_millis(50)),
            Ok(mut stream) if Arc::strong_count(&clients) > MAX_CLIENTS => {
                let _ = writeln!(
                    stream,
                    "{}",
                    invalid(&format!("the control socket has its limit of {MAX_CLIENTS} clients"))
                );
            }
            Ok(stream) => {
                let (counted, subsystem) = (clients.clone(), subsystem.clone());
                let _ = threads::spawn("control-client".into(), move || {
                    let _ = serve(&stream, &subsystem);
                    drop(counted);
                });
            }
        }
    }
}

fn serve(mut stream: &UnixStream, subsystem: &Weak<Subsystem>) -> io::Result<()> {
    stream.set_write_timeout(Some(Duration::from_secs(30)))?;
    let mut reader = BufReader::new(stream);
    loop {
        let mut line = Vec::new();
        if reader.by_ref().take(MAX_REQUEST as u64 + 1).read_until(b'\n', &mut line)? == 0 {
            return Ok(());
        }
        if line.len() > MAX_REQUEST {
            return writeln!(
                stream,
                "{}",
                invalid(&format!("a request is past the limit of {} MiB", MAX_REQUEST >> 20))
            );
        }
        let Some(subsystem) = subsystem.upgrade() else { return Ok(()) };
        if !line.trim_ascii().is_empty() {
            stream.write_all(format!("{}\n", answer(&subsystem, &line, Origin::Host)).as_bytes())?;
        }
    }
}
