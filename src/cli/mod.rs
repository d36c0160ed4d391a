//! The command line.
//!
//! May use: `vm`, `host`, `device`, `topology`, `spec`, `util`.

mod ctl;
mod data;
mod failure;
mod judge;
mod program;
mod serve;
mod show;
mod source;
mod trace;
mod vm;

use crate::host::driver::{self, Device};
use crate::topology::EXAMPLES;
use clap::builder::PossibleValuesParser;
use clap::{CommandFactory, Parser, Subcommand, ValueEnum};
use failure::{DONE, Exit, Failure};
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::process::ExitCode;

#[derive(Parser)]
#[command(name = "nvreach", version, about)]
#[command(after_help = "Set RUST_LOG=info to see why each refused command was refused.\n\
                        Exit status: 0 done, 1 failed, 2 wrong usage or input.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Boot a small Linux guest on the device, run a command in it, and exit with its status
    Vm(vm::Vm),
    /// Serve each controller on a vfio-user socket, and print the arguments for your own QEMU
    Serve(serve::Serve),
    /// Print groups, associations and who reaches whom
    Show(show::Show),
    /// Print a built-in topology to start from, or the kernel configuration that `vm` needs
    Example {
        #[arg(default_value = EXAMPLES[0].0, ignore_case = true, value_parser = PossibleValuesParser::new(examples().map(|it| it.0)))]
        name: String,
    },
    /// Read or change a running subsystem
    Ctl(ctl::Ctl),
    /// Test any NVMe device's reachability against the specification
    Check(judge::Check),
    /// Measure any vfio-user NVMe server
    Bench(judge::Bench),
    /// Print a trace file for people
    Trace(trace::Trace),
    /// Read a block or memory namespace to standard output
    Read(data::Read),
    /// Write standard input to a block or memory namespace
    Write(data::Write),
    /// Copy between block and memory namespaces, inside the device
    Copy(data::Copy),
    /// Load and run programs on a compute namespace
    Program(program::Program),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Print the manual page, as in `nvreach man | man -l -`
    Man,
}

#[derive(Clone, Copy, Default, PartialEq, ValueEnum)]
enum Output {
    #[default]
    Table,
    Json,
}

fn examples() -> impl Iterator<Item = (&'static str, &'static str)> {
    EXAMPLES.iter().copied().chain([("kernel-config", crate::vm::KERNEL_CONFIG)])
}

fn open(path: &Path) -> Result<Device, Failure> {
    path.metadata().map_err(|error| Failure::input(format_args!("{}: {error}", path.display())))?;
    if !driver::is_device(path) {
        return Err(Failure::input(format_args!("{} is neither an NVMe device node nor a socket", path.display())));
    }
    Ok(Device::open(path)?)
}

/// One page, with a section for each command.
fn manual(out: &mut impl Write) -> io::Result<()> {
    let mut cli = Cli::command().disable_help_subcommand(true);
    cli.build();
    clap_mangen::Man::new(cli.clone()).render(out)?;
    let mut commands: Vec<&clap::Command> = cli.get_subcommands().collect();
    commands.reverse();
    while let Some(command) = commands.pop() {
        let (page, mut text) = (clap_mangen::Man::new(command.clone()), Vec::new());
        page.render_synopsis_section(&mut text)
            .and(page.render_description_section(&mut text))
            .and(page.render_options_section(&mut text))?;
        writeln!(out, ".SH \"{}\"", command.get_bin_name().unwrap_or_default().to_uppercase())?;
        write!(out, "{}", String::from_utf8_lossy(&text).replace("\n.SH ", "\n.SS "))?;
        commands.extend(command.get_subcommands().collect::<Vec<_>>().into_iter().rev());
    }
    Ok(())
}

fn run(command: Command, out: &mut impl Write) -> Exit {
    match command {
        Command::Vm(it) => return it.run(),
        Command::Serve(it) => return it.run(),
        Command::Show(it) => return it.run(out),
        Command::Ctl(it) => return it.run(out),
        Command::Check(it) => return it.run(out),
        Command::Bench(it) => return it.run(out),
        Command::Trace(it) => return it.run(out),
        Command::Read(it) => return it.run(out),
        Command::Write(it) => return it.run(),
        Command::Copy(it) => return it.run(),
        Command::Program(it) => return it.run(out),
        Command::Example { name } => {
            examples().filter(|it| it.0.eq_ignore_ascii_case(&name)).try_for_each(|it| write!(out, "{}", it.1))?
        }
        Command::Completions { shell } => {
            // The generator panics if its writer fails.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "nvreach", &mut script);
            out.write_all(&script)?;
        }
        Command::Man => manual(out)?,
    }
    Ok(DONE)
}

/// Runs the `nvreach` command on the process's arguments.
pub fn main() -> ExitCode {
    let command = Cli::parse().command;
    env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("warn")).format_target(false).init();
    let mut out = BufWriter::new(io::stdout());
    let (exit, flushed) = (run(command, &mut out), out.flush());
    failure::finish(exit.and_then(|status| Ok(flushed.map(|()| status)?)))
}
