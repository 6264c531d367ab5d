//! Requests, answers and latency by their labels: the sum of XDP's tallies and the threads'.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;

use gateway_ebpf::tally::{BOUNDS, Key, Kind, Tally};
use parking_lot::Mutex;
use prometheus::proto::{Bucket, Counter, Histogram, LabelPair, Metric, MetricFamily, MetricType};
use serde::{Deserialize, Serialize};

use super::label;
use crate::wire::dictionary::{APPLICATIONS, COMMANDS, name_of};

/// What has dealt with a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Path {
    Xdp,
    User,
}

pub type Tallies = Arc<dyn Deref<Target = [Tally]> + Send + Sync>;

#[derive(Default)]
pub struct Traffic(Mutex<Vec<(Path, Tallies)>>);

/// The counts in each bucket, and their sum in nanoseconds.
type Spread = ([u64; BOUNDS.len() + 1], u64);

impl Traffic {
    /// Counts what is in `tallies` from now on.
    pub fn include(&self, path: Path, tallies: Tallies) {
        self.0.lock().push((path, tallies));
    }

    /// Each key's count and sum.
    pub fn totals(&self) -> BTreeMap<(Path, Key), (u64, u64)> {
        let mut totals = BTreeMap::<_, (u64, u64)>::new();
        for (path, tallies) in self.0.lock().iter() {
            for (key, count, sum) in tallies.iter().flat_map(Tally::read) {
                let total = totals.entry((*path, key)).or_default();
                *total = (total.0 + count, total.1.wrapping_add(sum));
            }
        }
        totals
    }

    pub(super) fn families(&self) -> Vec<MetricFamily> {
        let (mut requests, mut answers, mut spreads) = (Vec::new(), Vec::new(), BTreeMap::<_, Spread>::new());
        for ((path, key), (count, sum)) in self.totals() {
            if key.is(Kind::Latency) {
                let spread = spreads.entry((path, key.labels())).or_default();
                (spread.0[key.bucket()], spread.1) = (count, spread.1.wrapping_add(sum));
                continue;
            }
            let name =
                |table, number: Option<u32>| number.map_or("other".into(), |number| name_of(table, number));
            let mut labels = who(path, key.labels());
            labels.push(pair("application", name(APPLICATIONS, key.application())));
            labels.push(pair("command", name(COMMANDS, key.command())));
            if key.is(Kind::Answer) {
                let (code, is_experimental) = key.result();
                labels.extend([
                    pair("result", result(code)),
                    pair("experimental", is_experimental.to_string()),
                ]);
            }
            (if key.is(Kind::Answer) { &mut answers } else { &mut requests })
                .push(counter(labels, count as f64));
        }
        let latencies =
            spreads.into_iter().map(|((path, labels), spread)| histogram(who(path, labels), spread));
        let tallies = self.0.lock();
        let overflow: u64 =
            tallies.iter().flat_map(|(_, tallies)| tallies.iter()).map(|tally| tally.overflow.get()).sum();
        vec![
            family(
                "dgw_peer_requests_total",
                "Requests received, by who asked.",
                MetricType::COUNTER,
                requests,
            ),
            family(
                "dgw_answers_total",
                "Answers given to askers, by who made them.",
                MetricType::COUNTER,
                answers,
            ),
            family(
                "dgw_request_duration_seconds",
                "From the arrival of a request that was relayed to its answer, by who made that.",
                MetricType::HISTOGRAM,
                latencies.collect(),
            ),
            family(
                "dgw_untallied_total",
                "Counts that are missing from the series by peer, because there were too many of those.",
                MetricType::COUNTER,
                vec![counter(Vec::new(), overflow as f64)],
            ),
        ]
    }
}

fn result(code: u32) -> String {
    match code {
        0 => "other".into(),
        _ if code.is_multiple_of(1000) => format!("{}xxx", code / 1000),
        _ => code.to_string(),
    }
}

fn who(path: Path, [peer, pool]: [label::Label; 2]) -> Vec<LabelPair> {
    let path = if path == Path::Xdp { "xdp" } else { "user" };
    vec![pair("peer", label::name(peer)), pair("pool", label::name(pool)), pair("path", path.into())]
}

fn pair(name: &str, value: String) -> LabelPair {
    let mut pair = LabelPair::default();
    pair.set_name(name.into());
    pair.set_value(value);
    pair
}

pub(super) fn counter(labels: Vec<LabelPair>, value: f64) -> Metric {
    let (mut metric, mut counter) = (Metric::from_label(labels), Counter::default());
    counter.set_value(value);
    metric.set_counter(counter);
    metric
}

fn histogram(labels: Vec<LabelPair>, (counts, nanoseconds): Spread) -> Metric {
    let buckets = BOUNDS.iter().enumerate().map(|(index, &bound)| {
        let mut bucket = Bucket::default();
        bucket.set_upper_bound(f64::from(bound) / 1e6);
        bucket.set_cumulative_count(counts[..=index].iter().sum());
        bucket
    });
    let (mut metric, mut histogram) = (Metric::from_label(labels), Histogram::default());
    histogram.set_bucket(buckets.collect());
    histogram.set_sample_count(counts.iter().sum());
    histogram.set_sample_sum(nanoseconds as f64 / 1e9);
    metric.set_histogram(histogram);
    metric
}

pub(super) fn family(name: &str, help: &str, kind: MetricType, series: Vec<Metric>) -> MetricFamily {
    let mut family = MetricFamily::default();
    family.set_name(name.into());
    family.set_help(help.into());
    family.set_field_type(kind);
    family.set_metric(series);
    family
}
