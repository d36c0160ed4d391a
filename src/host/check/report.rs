//! The check's results, as a table, TAP or JUnit XML.

use super::{Case, Verdict};
use crate::util::text::{table, xml};
use std::io::{self, Write};

#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub enum Format {
    #[default]
    Table,
    Tap,
    Junit,
}

/// The verdict of every case, in the order in which they ran.
pub struct Report {
    /// Whether the controller claims reachability.
    pub supported: bool,
    pub results: Vec<(&'static Case, Verdict)>,
    /// How many have failed after the server was lost, which says nothing of its reachability.
    pub unjudged: usize,
}

impl Verdict {
    fn label(&self) -> &'static str {
        match self {
            Self::Pass => "pass",
            Self::Note(_) => "note",
            Self::Fail(_) => "FAIL",
            Self::Skip(_) => "skip",
            Self::NotSupported => "not supported",
        }
    }

    /// What the case had to say, which may be nothing.
    fn text(&self) -> &str {
        match self {
            Self::Note(text) | Self::Fail(text) | Self::Skip(text) => text,
            Self::Pass | Self::NotSupported => "",
        }
    }
}

impl Report {
    fn count(&self, wanted: fn(&Verdict) -> bool) -> usize {
        self.results.iter().filter(|(_, verdict)| wanted(verdict)).count()
    }

    fn passed(&self) -> usize {
        self.count(|verdict| matches!(verdict, Verdict::Pass | Verdict::Note(_)))
    }

    pub fn failures(&self) -> usize {
        self.count(|verdict| matches!(verdict, Verdict::Fail(_)))
    }

    fn skipped(&self) -> usize {
        self.count(|verdict| matches!(verdict, Verdict::Skip(_) | Verdict::NotSupported))
    }

    pub fn write(&self, format: Format, device: &str, out: &mut impl Write) -> io::Result<()> {
        match format {
            Format::Table => self.table(out),
            Format::Tap => self.tap(out),
            Format::Junit => self.junit(device, out),
        }
    }

    fn summary(&self) -> String {
        let answer = if self.failures() > self.unjudged {
            "does not conform"
        } else if self.unjudged > 0 {
            "not judged, as the server was lost"
        } else if self.supported {
            "conforms"
        } else {
            "not supported"
        };
        format!(
            "Reachability: {answer} ({} passed, {} failed, {} skipped)",
            self.passed(),
            self.failures(),
            self.skipped()
        )
    }

    fn table(&self, out: &mut impl Write) -> io::Result<()> {
        let rows = self.results.iter().map(|(case, verdict)| {
            let detail = match (verdict, verdict.text()) {
                (_, "") => case.requirement.into(),
                (Verdict::Skip(_), why) => why.into(),
                (_, text) => format!("{}: {text}", case.requirement),
            };
            [case.name.into(), verdict.label().into(), detail]
        });
        table(out, ["CASE", "RESULT", ""], rows)?;
        writeln!(out, "\n{}", self.summary())
    }

    fn tap(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "TAP version 13\n1..{}", self.results.len())?;
        for (number, (Case { name, requirement, .. }, verdict)) in (1..).zip(&self.results) {
            let text = verdict.text().replace(char::is_control, " ");
            match verdict {
                Verdict::Pass => writeln!(out, "ok {number} - {name}"),
                Verdict::Note(_) => writeln!(out, "ok {number} - {name}\n# {text}"),
                Verdict::Fail(_) => writeln!(out, "not ok {number} - {name}\n# {requirement}: {text}"),
                Verdict::Skip(_) => writeln!(out, "ok {number} - {name} # SKIP {text}"),
                Verdict::NotSupported => writeln!(out, "ok {number} - {name} # SKIP not supported"),
            }?;
        }
        writeln!(out, "# {}", self.summary())
    }

    fn junit(&self, device: &str, out: &mut impl Write) -> io::Result<()> {
        let (tests, failures, skipped) = (self.results.len(), self.failures(), self.skipped());
        writeln!(out, r#"<?xml version="1.0" encoding="UTF-8"?>"#)?;
        writeln!(
            out,
            r#"<testsuite name="reachability of {}" tests="{tests}" failures="{failures}" errors="0" skipped="{skipped}">"#,
            xml(device)
        )?;
        for (Case { name, requirement, .. }, verdict) in &self.results {
            let text = xml(verdict.text());
            let body = match verdict {
                Verdict::Pass => String::new(),
                Verdict::Note(_) => format!("<system-out>{text}</system-out>"),
                Verdict::Fail(_) => format!(r#"<failure message="{text}">{}</failure>"#, xml(requirement)),
                Verdict::Skip(_) => format!(r#"<skipped message="{text}"/>"#),
                Verdict::NotSupported => r#"<skipped message="not supported"/>"#.into(),
            };
            writeln!(out, r#"  <testcase classname="reachability" name="{name}">{body}</testcase>"#)?;
        }
        writeln!(out, "</testsuite>")
    }
}
