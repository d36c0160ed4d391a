//! The command line.

mod failure;
mod serve;
mod source;

use clap::{Parser, Subcommand};
use failure::{Exit, Failure};
use std::process::ExitCode;

#[derive(Parser)]
#[command(name = "nvreach", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve each controller on a vfio-user socket, for your own QEMU or SPDK
    Serve(serve::Serve),
}

/// Runs the `nvreach` command on the process's arguments.
pub fn main() -> ExitCode {
    let command = Cli::parse().command;
    env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("warn")).format_target(false).init();
    failure::finish(match command {
        Command::Serve(it) => it.run(),
    })
}
