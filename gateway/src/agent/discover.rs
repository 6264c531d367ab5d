//! The task that follows a realm's records in DNS.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::sleep;
use tracing::warn;

use super::Order;
use crate::config::{Config, Name, Transport};
use crate::transport::Resolver;

/// Looks the realm's servers up whenever their records expire. If DNS fails, the last ones stay.
pub async fn discover(realm: Name, config: Config, orders: mpsc::Sender<Order>) {
    let mut transports = vec![Transport::Tcp];
    transports.extend(config.tls.is_some().then_some(Transport::Tls));
    transports.extend(crate::transport::has_sctp().then_some(Transport::Sctp));
    loop {
        let wait = match (Resolver { servers: &config.dns_servers }).discover(&realm, &transports).await {
            Ok((servers, validity)) => {
                let wait = if servers.is_empty() { config.timers.reconnect_max } else { validity };
                let _ = orders.send(Order::Discovered(realm.clone(), servers)).await;
                wait
            }
            Err(error) => {
                warn!(%realm, %error, "cannot discover the realm's servers");
                config.timers.reconnect_max
            }
        };
        sleep(wait.max(Duration::from_secs(1))).await;
    }
}
