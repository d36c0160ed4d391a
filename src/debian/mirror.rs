//! Finds the mirror, and reads files from it.

use super::release::Release;
use super::{STABLE, proxy, sources};
use crate::util::text::hex;
use anyhow::{Context, Result, bail, ensure};
use indicatif::ProgressBar;
use sha2::{Digest, Sha256};
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{env, fmt};
use ureq::Agent;
use ureq::tls::{RootCerts, TlsConfig};

/// How long a mirror may be silent.
const PATIENCE: Duration = Duration::from_secs(60);
const LARGEST_RELEASE: u64 = 4 << 20;

/// The mirror has answered that it has no such file.
#[derive(Debug)]
pub struct Lost;

impl fmt::Display for Lost {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("the mirror has no such file (404)")
    }
}

impl std::error::Error for Lost {}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

pub struct Mirror {
    url: String,
    agent: Agent,
    attempts: u64,
}

impl Mirror {
    /// That of `NVREACH_MIRROR`, or else the first of apt's sources that proves to be Debian's.
    pub fn find() -> Result<Self> {
        let attempts = variable("NVREACH_ATTEMPTS").map_or(Ok(3), |text| text.parse());
        let attempts = attempts.ok().filter(|count| *count > 0).context("NVREACH_ATTEMPTS must be 1 or more")?;
        if let Some(url) = variable("NVREACH_MIRROR") {
            let is_url = ["http://", "https://", "file:"].iter().any(|scheme| url.starts_with(scheme));
            ensure!(is_url, "NVREACH_MIRROR must be a URL that starts with http://, https:// or file:");
            return Self::at(&url, attempts);
        }
        Self::among(&sources::candidates(Path::new("/etc/apt")), attempts)
    }

    fn among(urls: &[String], attempts: u64) -> Result<Self> {
        ensure!(
            !urls.is_empty(),
            "no Debian mirror is known here: set NVREACH_MIRROR to the URL of one, which is all that it takes"
        );
        let mut causes = Vec::new();
        for attempt in 1..=attempts {
            causes.clear();
            for url in urls {
                match Self::at(url, 1).and_then(|mirror| mirror.release(STABLE)) {
                    Ok(_) => return Self::at(url, attempts),
                    Err(cause) => causes.push(format!("{cause:#}")),
                }
            }
            if attempt < attempts {
                std::thread::sleep(Duration::from_secs(attempt));
            }
        }
        bail!(
            "none of apt's sources serves Debian's packages ({}); set NVREACH_MIRROR to a mirror that does, set http_proxy \
             if that is needed, or copy a cache that `nvreach fetch` has filled",
            causes.join("; ")
        )
    }

    fn at(url: &str, attempts: u64) -> Result<Self> {
        // The other provider takes minutes to build. Nothing secret travels here, and trust rests on the signature.
        #[allow(deprecated)]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let tls =
            TlsConfig::builder().root_certs(RootCerts::PlatformVerifier).unversioned_rustls_crypto_provider(provider);
        let config = Agent::config_builder()
            .tls_config(tls.build())
            .proxy(proxy::for_url(url, variable)?)
            .timeout_resolve(Some(PATIENCE / 4))
            .timeout_connect(Some(PATIENCE / 4))
            .timeout_per_read(Some(PATIENCE))
            .timeout_per_write(Some(PATIENCE));
        Ok(Self { url: url.trim_end_matches('/').into(), agent: config.build().new_agent(), attempts })
    }

    /// For messages, so without a user's name and password.
    fn place(&self, path: &str) -> String {
        let parts = self.url.split_once("//").and_then(|(scheme, rest)| Some((scheme, rest.rsplit_once('@')?.1)));
        match parts.filter(|(scheme, _)| *scheme != "file:") {
            Some((scheme, host)) => format!("{scheme}//{host}/{path}"),
            None => format!("{}/{path}", self.url),
        }
    }

    fn open(&self, path: &str) -> Result<Box<dyn Read>> {
        if let Some(folder) = self.url.strip_prefix("file:") {
            return match File::open(format!("{folder}/{path}")) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Err(Lost.into()),
                file => Ok(Box::new(file?)),
            };
        }
        // Some stores take a plus in a path for a space.
        match self.agent.get(format!("{}/{}", self.url, path.replace('+', "%2B"))).call() {
            Err(ureq::Error::StatusCode(404 | 410)) => Err(Lost.into()),
            response => Ok(Box::new(response?.into_body().into_reader())),
        }
    }

    /// A mirror that is being updated can be wrong for a moment in any way, so every failure is tried again.
    fn retrying<T>(&self, path: &str, bar: &ProgressBar, get: impl Fn() -> Result<T>) -> Result<T> {
        let before = bar.position();
        for attempt in 1..self.attempts {
            if let Ok(done) = get() {
                return Ok(done);
            }
            bar.suspend(|| drop(writeln!(io::stderr(), "nvreach: the download failed; trying again")));
            bar.set_position(before);
            std::thread::sleep(Duration::from_secs(attempt));
        }
        let through = self.agent.config().proxy().map(|proxy| format!(", through the proxy {}", proxy.host()));
        get().with_context(|| self.place(path) + &through.unwrap_or_default())
    }

    pub(super) fn release(&self, suite: &str) -> Result<Release> {
        let path = format!("dists/{suite}/InRelease");
        self.retrying(&path, &ProgressBar::hidden(), || {
            let mut file = Vec::new();
            self.open(&path)?.take(LARGEST_RELEASE).read_to_end(&mut file)?;
            Release::verify(&file, suite)
        })
    }

    /// Gives a file only if it has that checksum. It is read from `alias` if the mirror has that.
    pub(super) fn verified(
        &self,
        path: &str,
        alias: Option<&str>,
        sha256: &str,
        size: u64,
        bar: &ProgressBar,
    ) -> Result<Vec<u8>> {
        self.retrying(path, bar, || {
            let first = alias.and_then(|alias| self.open(alias).ok()).map_or_else(|| self.open(path), Ok);
            let mut file = Vec::new();
            bar.wrap_read(first?.take(size)).read_to_end(&mut file)?;
            ensure!(hex(&Sha256::digest(&file)) == sha256, "it has the wrong checksum");
            Ok(file)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_that_is_not_debians_is_passed_over_for_the_next() {
        let vendor = tempfile::tempdir().unwrap();
        let suite = vendor.path().join("dists").join(STABLE);
        std::fs::create_dir_all(&suite).unwrap();
        std::fs::write(suite.join("InRelease"), "Codename: trixie\n").unwrap();
        let mut urls = vec![format!("file:{}", vendor.path().display()), format!("file:{}", suite.display())];
        let error = Mirror::among(&urls, 1).err().unwrap().to_string();
        assert!(error.contains("set NVREACH_MIRROR") && error.contains("not a signed file") && error.contains("404"));
        urls.push(Mirror::find().unwrap().url);
        assert_eq!(Mirror::among(&urls, 3).unwrap().url, urls[2]);
    }

    #[test]
    fn a_password_is_never_shown() {
        assert_eq!(
            Mirror::at("https://me:p@ss@host.test/debian/", 1).unwrap().place("a"),
            "https://host.test/debian/a"
        );
    }
}
