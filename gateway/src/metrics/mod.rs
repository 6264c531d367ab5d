//! Every metric. Those here are resolved to their series in advance, and take no label from a peer.

pub mod label;
mod process;
mod reason;
mod traffic;

use gateway_ebpf::reason::{Deferral, Refusal, Release};
use prometheus::core::Collector;
use prometheus::{
    Gauge, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts,
    Registry, TextEncoder,
};
pub use reason::{Retry, Shed};
pub use traffic::{Path, Tallies, Traffic};

/// One series for each path that a message can take.
pub struct ByPath {
    pub xdp: IntCounter,
    pub user: IntCounter,
}

pub struct Hss {
    /// Those that only read, and those that write.
    pub transactions: [Histogram; 2],
    pub failures: IntCounter,
    pub notices: IntCounterVec,
}

pub struct Metrics {
    registry: Registry,
    pub traffic: Traffic,
    pub requests: ByPath,
    pub answers: ByPath,
    pub own_answers: IntCounterVec,
    pub redirects: ByPath,
    pub unknown_users: ByPath,
    pub late_answers: IntCounter,
    /// These two are indexed by their reason.
    pub retries: Vec<IntCounter>,
    pub shed: Vec<IntCounter>,
    pub ejections: IntCounter,
    pub open_requests: IntGauge,
    pub links: IntGauge,
    pub peer_up: IntGaugeVec,
    pub peer_open_requests: IntGaugeVec,
    pub pool_members: IntGaugeVec,
    pub pool_members_up: IntGaugeVec,
    pub refused_connections: IntCounter,
    pub reloads: IntCounterVec,
    pub reload_is_refused: IntGauge,
    pub locations: IntGauge,
    pub location_bytes: IntGauge,
    pub store_up: IntGauge,
    pub store_version: IntGauge,
    pub store_staleness: Gauge,
    pub store_orphans: IntGauge,
    pub hss: Hss,
    pub attached: IntGauge,
    pub adopted: IntGauge,
    pub plan_is_current: IntGauge,
    pub adoptions: IntCounter,
    /// These three are indexed by their reason.
    pub releases: Vec<IntCounter>,
    pub refusals: Vec<IntCounter>,
    pub deferred: Vec<IntCounter>,
    pub ignored_segments: IntCounter,
    pub kicks: IntCounter,
}

struct Maker(Registry);

impl Maker {
    fn add<C: Collector + Clone + 'static>(&self, collector: prometheus::Result<C>) -> C {
        let collector = collector.expect("the metric's name is valid");
        self.0.register(Box::new(collector.clone())).expect("the metric's name is unique");
        collector
    }

    fn counter(&self, name: &str, help: &str) -> IntCounter {
        self.add(IntCounter::new(name, help))
    }

    fn gauge(&self, name: &str, help: &str) -> IntGauge {
        self.add(IntGauge::new(name, help))
    }

    fn gauges(&self, name: &str, help: &str, label: &str) -> IntGaugeVec {
        self.add(IntGaugeVec::new(Opts::new(name, help), &[label]))
    }

    /// The series for `values` exist from the start.
    fn family(&self, name: &str, help: &str, label: &str, values: &[&str]) -> IntCounterVec {
        let family = self.add(IntCounterVec::new(Opts::new(name, help), &[label]));
        values.iter().for_each(|value| _ = family.with_label_values(&[value]));
        family
    }

    fn by_path(&self, name: &str, help: &str) -> ByPath {
        let family = self.family(name, help, "path", &[]);
        ByPath { xdp: family.with_label_values(&["xdp"]), user: family.with_label_values(&["user"]) }
    }

    fn hss(&self) -> Hss {
        let help = "Transactions of the built-in HSS. Each serves all requests that were waiting.";
        let buckets = vec![0.0001, 0.0005, 0.002, 0.01, 0.05, 0.25, 1.0, 4.0];
        let transactions = HistogramOpts::new("dgw_hss_transaction_seconds", help).buckets(buckets);
        let transactions = self.add(HistogramVec::new(transactions, &["kind"]));
        let notices =
            Opts::new("dgw_hss_notices_total", "RTRs and PPRs of the built-in HSS, by what came of them.");
        let notices = self.add(IntCounterVec::new(notices, &["command", "outcome"]));
        for command in ["RTR", "PPR"] {
            ["done", "retried", "given_up"]
                .iter()
                .for_each(|outcome| _ = notices.with_label_values(&[command, outcome]));
        }
        Hss {
            transactions: ["read", "write"].map(|kind| transactions.with_label_values(&[kind])),
            failures: self.counter("dgw_hss_failures_total", "Transactions of the built-in HSS that failed."),
            notices,
        }
    }

    fn by_reason<R: Copy>(
        &self,
        name: &str,
        help: &str,
        all: &[R],
        label: fn(R) -> &'static str,
    ) -> Vec<IntCounter> {
        let family = self.family(name, help, "reason", &[]);
        all.iter().map(|&reason| family.with_label_values(&[label(reason)])).collect()
    }
}

impl Default for Metrics {
    fn default() -> Self {
        let make = Maker(Registry::new());
        std::sync::LazyLock::force(&process::STARTED);
        let build = make.gauges("dgw_build_info", "Always 1, with the program's version.", "version");
        build.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1);
        Self {
            traffic: Traffic::default(),
            requests: make.by_path("dgw_requests_total", "Requests received, but for CER, DWR and DPR."),
            answers: make.by_path("dgw_answers_relayed_total", "Answers passed on to their asker."),
            own_answers: make.family(
                "dgw_errors_total",
                "Requests that the gateway refused or gave up.",
                "result",
                &["3002"],
            ),
            redirects: make.by_path("dgw_redirects_total", "Requests answered with a redirect."),
            unknown_users: make.by_path("dgw_unknown_users_total", "Requests answered with user unknown."),
            late_answers: make.counter(
                "dgw_late_answers_total",
                "Answers dropped: late, or from a peer that was not asked.",
            ),
            retries: make.by_reason(
                "dgw_retries_total",
                "Requests sent again, to another peer.",
                Retry::ALL,
                Retry::label,
            ),
            shed: make.by_reason("dgw_shed_total", "Requests refused for overload.", Shed::ALL, Shed::label),
            ejections: make.counter("dgw_ejections_total", "Times that a failing member was left out."),
            open_requests: make.gauge("dgw_open_requests", "Requests relayed and not yet answered."),
            links: make.gauge("dgw_links", "Peers that are connected."),
            peer_up: make.gauges(
                "dgw_peer_up",
                "Whether a peer that is configured by name may be sent requests.",
                "peer",
            ),
            peer_open_requests: make.gauges(
                "dgw_peer_open_requests",
                "Requests that wait for a peer's answer.",
                "peer",
            ),
            pool_members: make.gauges(
                "dgw_pool_members",
                "Members of a pool that the gateway dials, or is linked to.",
                "pool",
            ),
            pool_members_up: make.gauges(
                "dgw_pool_members_up",
                "Members of a pool that are given users.",
                "pool",
            ),
            refused_connections: make.counter(
                "dgw_refused_connections_total",
                "Connections that ended before they became a link.",
            ),
            reloads: make.family(
                "dgw_reloads_total",
                "Reloads of the configuration.",
                "outcome",
                &["applied", "refused"],
            ),
            reload_is_refused: make
                .gauge("dgw_last_reload_refused", "Whether the files were faulty at the last reload."),
            locations: make.gauge("dgw_locations", "Rows in the location table."),
            location_bytes: make
                .gauge("dgw_location_bytes", "Size of the location table, which XDP and userspace share."),
            store_up: make.gauge("dgw_store_up", "Whether the last look at the store succeeded."),
            store_version: make
                .gauge("dgw_store_version", "The last of the store's changes that routing has."),
            store_staleness: make.add(Gauge::new(
                "dgw_store_staleness_seconds",
                "How long ago routing was last known to have all of the store.",
            )),
            store_orphans: make.gauge(
                "dgw_store_orphans",
                "Rows of the store that were passed over, because their pool is not configured here.",
            ),
            hss: make.hss(),
            attached: make
                .gauge("dgw_fast_path_interfaces", "Interfaces that the XDP program is attached to."),
            adopted: make.gauge("dgw_fast_path_connections", "Connections whose TCP endpoint is XDP."),
            plan_is_current: make.gauge(
                "dgw_fast_path_current",
                "Whether XDP has the present routes. While it has not, userspace routes.",
            ),
            adoptions: make
                .counter("dgw_fast_path_adoptions_total", "Connections taken over from the kernel."),
            releases: make.by_reason(
                "dgw_fast_path_releases_total",
                "Connections handed back to the kernel.",
                Release::ALL,
                Release::label,
            ),
            refusals: make.by_reason(
                "dgw_fast_path_refusals_total",
                "Attempts to adopt a connection that failed.",
                Refusal::ALL,
                Refusal::label,
            ),
            deferred: make.by_reason(
                "dgw_fast_path_deferred_total",
                "Messages that XDP left to userspace.",
                Deferral::ALL,
                Deferral::label,
            ),
            ignored_segments: make.counter(
                "dgw_fast_path_ignored_segments_total",
                "Segments outside their connection's window.",
            ),
            kicks: make
                .counter("dgw_fast_path_kicks_total", "Times that XDP needed help to send several frames."),
            registry: make.0,
        }
    }
}

impl Metrics {
    /// In Prometheus's text format.
    pub fn render(&self) -> String {
        let mut families = [self.registry.gather(), self.traffic.families(), process::families()].concat();
        families.retain(|family| !family.get_metric().is_empty());
        TextEncoder::new().encode_to_string(&families).unwrap_or_default()
    }
}
