//! The metrics that are worked out when they are asked for.

use super::Agent;
use crate::metrics::{Metrics, label};

impl Agent {
    /// The metrics, with the gauges and XDP's counts brought up to date.
    pub fn current_metrics(&self) -> &Metrics {
        let (view, metrics) = (self.router.view(), self.metrics());
        self.fast.iter().for_each(|fast| fast.count());
        metrics.open_requests.set(self.open_requests() as i64);
        metrics.links.set(view.links.len() as i64);
        self.replica.report(metrics);
        metrics.location_bytes.set(view.table.bytes() as i64);
        metrics.peer_up.reset();
        for name in view.config.peers.iter().filter_map(|peer| peer.host.name()) {
            metrics.peer_up.with_label_values(&[name.as_str()]).set(view.usable_link(name).is_some().into());
        }
        metrics.peer_open_requests.reset();
        for link in self.router.all_links(&view) {
            metrics
                .peer_open_requests
                .with_label_values(&[label::name(link.label)])
                .add(link.load().open().into());
        }
        [&metrics.pool_members, &metrics.pool_members_up].iter().for_each(|family| family.reset());
        for (settings, pool) in
            view.config.pools.iter().zip(&view.pools).filter(|(settings, _)| !settings.builtin)
        {
            let expected = settings
                .members
                .iter()
                .filter(|member| member.is_dialled || view.links.contains_key(&member.peer));
            metrics.pool_members.with_label_values(&[&settings.name]).set(expected.count() as i64);
            let working = pool.strengths.iter().flatten().filter(|&&strength| strength != 0);
            metrics.pool_members_up.with_label_values(&[&settings.name]).set(working.count() as i64);
        }
        metrics
    }
}
