//! The log's lines on standard error, which `RUST_LOG` selects.

use env_logger::fmt::style::AnsiColor;
use env_logger::{Builder, Env};
use std::io::Write;
use std::time::SystemTime;

/// The format is env_logger's own, which takes its time from a crate that is slow to build.
pub fn start() {
    let mut logger = Builder::from_env(Env::default().default_filter_or("warn"));
    logger.format(|out, record| {
        let (time, level) = (humantime::format_rfc3339_seconds(SystemTime::now()), record.level());
        let (dim, color) = (AnsiColor::BrightBlack.on_default(), out.default_level_style(level));
        // No text inside a message can pass for a line of its own.
        let message = record.args().to_string().replace('\n', "\n    ");
        writeln!(out, "{dim}[{dim:#}{time} {color}{level:<5}{color:#}{dim}]{dim:#} {message}")
    });
    logger.init();
}
