//! The tests that need the crate's insides: the fuzz targets, and those that run the host side
//! against the device in one process. All other tests go through the sockets, from `tests/`.
//!
//! May use: `host`, `device`, `topology`, `mctp`, `vfio`, `spec`.

#[cfg(test)]
mod allocations;
#[cfg(test)]
mod conformance;
pub mod fuzz;
