//! How our threads wait, wake each other and hand work off.
//!
//! May use: nothing.

mod gate;
mod pool;
mod waker;
mod workers;

pub use gate::{Gate, Opener};
pub use pool::Pool;
pub use waker::Waker;
pub use workers::{Work, Workers, in_background};

/// The nice value of what can keep a processor busy for long, as it competes with the polling threads and the guests.
pub const LOW_PRIORITY: i32 = 12;

/// On Linux this sets the calling thread's priority alone.
pub fn lower_priority(nice: i32) {
    let _ = rustix::process::nice(nice);
}

/// Locks `mutex` even if a thread died holding it, so that one failure does not spread.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

pub fn spawn<T: Send + 'static>(
    name: String,
    run: impl FnOnce() -> T + Send + 'static,
) -> std::io::Result<std::thread::JoinHandle<T>> {
    std::thread::Builder::new().name(name).spawn(run)
}

/// Waits for its result, and passes its panic on.
pub fn joined<T>(thread: std::thread::ScopedJoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
