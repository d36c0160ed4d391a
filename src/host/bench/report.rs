//! A benchmark's figures.

use super::{Plan, Workload};
use crate::util::text::table;
use hdrhistogram::Histogram;
use serde::Serialize;
use std::io::{self, Write};

#[derive(Serialize)]
pub struct Report {
    workload: Workload,
    size: u64,
    depth: u16,
    subjects: Vec<Figures>,
}

#[derive(Serialize)]
struct Figures {
    name: String,
    /// Operations a second: the median, and each run's.
    rate: f64,
    rates: Vec<f64>,
    /// The median, over the rounds, of the first subject's rate divided by this one's.
    ratio: f64,
    latency_us: Option<Latency>,
}

#[derive(Serialize)]
struct Latency {
    p50: f64,
    p90: f64,
    p99: f64,
    p999: f64,
    max: f64,
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

impl Report {
    pub(super) fn new(plan: &Plan, samples: impl Iterator<Item = (String, (Vec<f64>, Histogram<u64>))>) -> Self {
        let mut subjects: Vec<Figures> = Vec::new();
        for (name, (rates, latencies)) in samples {
            let at = |quantile| latencies.value_at_quantile(quantile) as f64 / 1000.0;
            let latency_us = (!latencies.is_empty()).then(|| Latency {
                p50: at(0.5),
                p90: at(0.9),
                p99: at(0.99),
                p999: at(0.999),
                max: at(1.0),
            });
            let first = subjects.first().map_or(&rates, |first| &first.rates);
            let ratio = median(first.iter().zip(&rates).map(|(first, own)| first / own).collect());
            subjects.push(Figures { name, rate: median(rates.clone()), rates, ratio, latency_us });
        }
        Self { workload: plan.workload, size: plan.size, depth: plan.depth, subjects }
    }

    pub fn table(&self, out: &mut impl Write) -> io::Result<()> {
        let rows = self.subjects.iter().map(|subject| {
            let latencies = subject.latency_us.as_ref().map(|latency| {
                [latency.p50, latency.p90, latency.p99, latency.p999, latency.max].map(|us| format!("{us:.1}"))
            });
            let [p50, p90, p99, p999, max] = latencies.unwrap_or(["-"; 5].map(String::from));
            let mib = subject.rate * self.size as f64 / f64::from(1 << 20);
            [
                subject.name.clone(),
                format!("{:.0}", subject.rate),
                format!("{mib:.0}"),
                p50,
                p90,
                p99,
                p999,
                max,
                format!("{:.2}", subject.ratio),
            ]
        });
        table(out, ["SUBJECT", "OPS/S", "MIB/S", "P50 US", "P90", "P99", "P99.9", "MAX", "FIRST / THIS"], rows)
    }
}
