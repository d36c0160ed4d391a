//! The log's lines on standard error, which `RUST_LOG` selects.

use crate::util::text::printable_lines;
use env_logger::Builder;
use env_logger::fmt::style::AnsiColor;
use regex_lite::Regex;
use std::io::Write;
use std::time::SystemTime;

/// The format and `RUST_LOG=LEVEL/PATTERN` are env_logger's own. It has them from crates that are slow to build.
pub fn start() {
    let wanted = std::env::var("RUST_LOG").unwrap_or("warn".into());
    let (levels, pattern) = wanted.split_once('/').unwrap_or((&wanted, ""));
    let pattern = Regex::new(pattern);
    let mistake = pattern.as_ref().err().cloned();
    let mut logger = Builder::new();
    logger.parse_write_style(&std::env::var("RUST_LOG_STYLE").unwrap_or_default());
    logger.parse_filters(levels).format(move |out, record| {
        let message = record.args().to_string();
        if pattern.as_ref().is_ok_and(|pattern| !pattern.is_match(&message)) {
            return Ok(());
        }
        let (time, level) = (humantime::format_rfc3339_seconds(SystemTime::now()), record.level());
        let (dim, color) = (AnsiColor::BrightBlack.on_default(), out.default_level_style(level));
        let message = printable_lines(&message);
        writeln!(out, "{dim}[{dim:#}{time} {color}{level:<5}{color:#}{dim}]{dim:#} {message}")
    });
    logger.init();
    if let Some(mistake) = mistake {
        log::error!("the pattern in RUST_LOG is ignored: {mistake}");
    }
}
