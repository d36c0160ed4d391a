//! Writes the trace, one JSON object a line. The device only queues records: a thread of its own
//! decodes and writes them, and what does not fit in the queue is dropped and counted.

use crate::spec::command::FUSE;
use crate::spec::{self, Command, Kind, Status};
use crate::util::threads;
use crossbeam_channel::{Receiver, Sender, bounded};
use serde_json::{Map, Value, json};
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

const QUEUE: usize = 16_384;
const PATIENCE: Duration = Duration::from_secs(2);

/// A command that has ended.
pub struct Traced {
    pub controller: usize,
    /// None if it came through the management endpoint.
    pub sq: Option<u16>,
    /// The kind of its namespace, which gives an I/O opcode its meaning.
    pub kind: Kind,
    pub command: Command,
    /// None if it never completed.
    pub status: Option<Status>,
    pub result: u64,
    pub cause: Option<String>,
    pub started: Instant,
}

enum Record {
    Command(Traced),
    Other(Value),
    Flush(Sender<()>),
}

/// Its clones write to the same trace.
#[derive(Clone)]
pub struct Tracer {
    queue: Sender<(Instant, Record)>,
    dropped: Arc<AtomicU64>,
    failure: Arc<OnceLock<io::Error>>,
    gives_way: bool,
}

impl Tracer {
    pub fn start(file: File, controllers: Vec<String>) -> io::Result<Self> {
        let (queue, records) = bounded(QUEUE);
        let dropped = Arc::new(AtomicU64::new(0));
        let mut writer = Writer {
            out: BufWriter::new(file),
            controllers,
            epoch: Instant::now(),
            dropped: dropped.clone(),
            reported: 0,
        };
        let failure = Arc::new(OnceLock::new());
        let writers_failure = failure.clone();
        threads::spawn("trace".into(), move || {
            if let Err(error) = writer.run(&records) {
                log::error!("the trace cannot be written, and ends here: {error}");
                writers_failure.get_or_init(|| error);
            }
        })?;
        Ok(Self { queue, dropped, failure, gives_way: false })
    }

    /// A clone that leaves half of the queue to the others, so that its flood costs them no line.
    pub fn giving_way(&self) -> Self {
        Self { gives_way: true, ..self.clone() }
    }

    pub fn command(&self, command: Traced) {
        self.send(Record::Command(command));
    }

    /// Traces an object that has its `type` already.
    pub fn other(&self, object: Value) {
        self.send(Record::Other(object));
    }

    /// As [`Self::other`], for a thread that can wait a while rather than have its lines dropped.
    pub fn insist(&self, objects: Vec<Value>) {
        let deadline = Instant::now() + PATIENCE;
        for object in objects {
            if self.queue.send_deadline((Instant::now(), Record::Other(object)), deadline).is_err() {
                self.dropped.fetch_add(1, Relaxed);
            }
        }
    }

    fn send(&self, record: Record) {
        if (self.gives_way && self.queue.len() >= QUEUE / 2) || self.queue.try_send((Instant::now(), record)).is_err() {
            self.dropped.fetch_add(1, Relaxed);
        }
    }

    pub fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }

    /// Why the trace has ended early.
    pub fn failure(&self) -> Option<&io::Error> {
        self.failure.get()
    }

    /// Waits, though not for ever, until all that was traced is in the file.
    pub fn flush(&self) {
        let (done, wait) = bounded(1);
        let sent = self.queue.send_timeout((Instant::now(), Record::Flush(done)), PATIENCE);
        if sent.is_err() || wait.recv_timeout(PATIENCE).is_err() {
            log::warn!("the end of the trace could not be written");
        }
        if self.dropped() > 0 && self.failure().is_none() {
            log::warn!("{} trace lines were dropped because the file was too slow", self.dropped());
        }
    }
}

struct Writer {
    out: BufWriter<File>,
    controllers: Vec<String>,
    epoch: Instant,
    dropped: Arc<AtomicU64>,
    reported: u64,
}

impl Writer {
    fn run(&mut self, records: &Receiver<(Instant, Record)>) -> io::Result<()> {
        for (at, record) in records {
            let dropped = self.dropped.load(Relaxed);
            if dropped > self.reported {
                self.line(at, json!({"type": "dropped", "lines": dropped - self.reported}))?;
                self.reported = dropped;
            }
            match record {
                Record::Command(command) => self.line(at, self.decode(&command, at))?,
                Record::Other(object) => self.line(at, object)?,
                Record::Flush(done) => {
                    self.out.flush()?;
                    let _ = done.send(());
                }
            }
            if records.is_empty() {
                self.out.flush()?;
            }
        }
        Ok(())
    }

    fn line(&mut self, at: Instant, mut object: Value) -> io::Result<()> {
        object["time_us"] = json!(at.saturating_duration_since(self.epoch).as_micros() as u64);
        serde_json::to_writer(&mut self.out, &object)?;
        self.out.write_all(b"\n")
    }

    fn decode(&self, traced: &Traced, ended: Instant) -> Value {
        let (command, sq) = (&traced.command, traced.sq.unwrap_or(0));
        let op = spec::op(sq == 0, traced.kind, command.opcode());
        let rare = op.iter().flat_map(|op| op.rare_fields).chain([&FUSE]).filter(|field| command.is_set(**field));
        let fields = op.iter().flat_map(|op| op.fields).chain(rare);
        let mut line = json!({
            "type": "command",
            "controller": self.controllers[traced.controller],
            "sq": sq,
            "cid": command.cid(),
            "opcode": command.opcode(),
            "name": op.map_or("unknown", |op| op.name),
            "nsid": command.nsid(),
            "fields": fields.map(|field| (field.name.to_lowercase(), json!(command.get(*field)))).collect::<Map<_, _>>(),
            "status": traced.status.map(|status| status.0),
            "status_name": traced.status.map_or("never-completed".into(), spec::status_name),
            "result": traced.result,
            "cause": traced.cause,
            "latency_ns": ended.saturating_duration_since(traced.started).as_nanos() as u64,
        });
        if traced.sq.is_none() {
            line["out_of_band"] = true.into();
        }
        line
    }
}
