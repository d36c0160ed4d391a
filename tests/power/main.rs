//! Volatile write caches and power cuts, as a host sees them through the socket.

#[path = "../commands/support.rs"]
#[allow(dead_code)]
mod commands;
#[path = "../common/mod.rs"]
mod common;
#[path = "../formats/support.rs"]
#[allow(dead_code)]
mod formats;

mod asking;
mod cache;
mod controllers;
mod images;
mod looking;
mod model;
mod support;
mod zones;
