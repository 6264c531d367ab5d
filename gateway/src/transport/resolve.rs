//! DNS: host names in `connect`, and the servers of a realm (RFC 6733 5.2, RFC 6408).

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::name_server::TokioConnectionProvider;
use hickory_resolver::proto::rr::{RData, RecordType};
use hickory_resolver::proto::xfer::Protocol;
use hickory_resolver::{ResolveError, TokioResolver};

use crate::config::{Discovered, Endpoint, Name, Transport};
use crate::wire::application;

/// A realm's records past this many are not followed.
const MAX_RECORDS: usize = 64;
/// Where a realm has no NAPTR records, in order of preference.
const SERVICES: [(&str, Transport); 3] = [
    ("_diameters._tcp", Transport::Tls),
    ("_diameter._tcp", Transport::Tcp),
    ("_diameter._sctp", Transport::Sctp),
];

/// It keeps no cache, so every attempt sees the present records.
pub struct Resolver<'a> {
    /// Empty for the system's.
    pub servers: &'a [SocketAddr],
}

/// The transport of a NAPTR record's service, like `aaa+ap16777216:diameter.tcp` or the older `AAA+D2T`.
fn transport_of(service: &[u8]) -> Option<Transport> {
    let service = String::from_utf8_lossy(service).to_ascii_lowercase();
    match service.split_once(':').map_or(&*service, |(_, protocol)| protocol) {
        _ if !service.starts_with("aaa") => None,
        "diameter.tls.tcp" | "aaas+d2t" => Some(Transport::Tls),
        "diameter.tcp" | "aaa+d2t" => Some(Transport::Tcp),
        "diameter.sctp" | "aaa+d2s" => Some(Transport::Sctp),
        _ => None,
    }
}

/// The application of a service like `aaa+ap16777216:diameter.tcp`. A relay's stands for all.
fn application_of(service: &[u8]) -> Option<u32> {
    let service = String::from_utf8_lossy(service).to_ascii_lowercase();
    service.strip_prefix("aaa+ap")?.split(':').next()?.parse().ok().filter(|&id| id != application::RELAY)
}

/// Where a realm's servers are listed.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Pointer {
    /// NAPTR's order and preference.
    rank: (u16, u16),
    transport: Transport,
    name: String,
    /// Whether `name` has SRV records, and is not the host itself.
    is_service: bool,
    application: Option<u32>,
}

impl Resolver<'_> {
    fn client(&self) -> io::Result<TokioResolver> {
        let mut builder = if self.servers.is_empty() {
            TokioResolver::builder_tokio()?
        } else {
            let mut config = ResolverConfig::new();
            for &server in self.servers {
                config.add_name_server(NameServerConfig::new(server, Protocol::Udp));
                config.add_name_server(NameServerConfig::new(server, Protocol::Tcp));
            }
            TokioResolver::builder_with_config(config, TokioConnectionProvider::default())
        };
        builder.options_mut().ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
        Ok(builder.build())
    }

    pub async fn addresses(&self, endpoint: &Endpoint) -> io::Result<Vec<SocketAddr>> {
        if let Some(address) = endpoint.address() {
            return Ok(vec![address]);
        }
        if self.servers.is_empty() {
            return Ok(tokio::net::lookup_host((endpoint.host.as_str(), endpoint.port)).await?.collect());
        }
        let found = self.client()?.lookup_ip(endpoint.host.as_str()).await?;
        Ok(found.iter().map(|ip| SocketAddr::new(ip, endpoint.port)).collect())
    }

    /// The servers of `realm` that use one of `transports`, and how long that holds.
    pub async fn discover(
        &self,
        realm: &Name,
        transports: &[Transport],
    ) -> io::Result<(Vec<Discovered>, Duration)> {
        let client = self.client()?;
        let mut valid_until = Instant::now() + Duration::from_secs(3600);
        let mut records = async |name: String, kind| match client.lookup(name, kind).await {
            Ok(found) => {
                valid_until = valid_until.min(found.valid_until());
                Ok(found.into_iter().take(MAX_RECORDS).collect())
            }
            Err(error) if is_absence(&error) => Ok(Vec::new()),
            Err(error) => Err(error),
        };

        let mut pointers = Vec::new();
        for record in records(format!("{realm}."), RecordType::NAPTR).await? {
            if let RData::NAPTR(naptr) = record
                && let Some(transport) = transport_of(naptr.services())
                && let [flag @ (b's' | b'a')] = naptr.flags().to_ascii_lowercase()[..]
            {
                pointers.push(Pointer {
                    rank: (naptr.order(), naptr.preference()),
                    transport,
                    name: naptr.replacement().to_ascii(),
                    is_service: flag == b's',
                    application: application_of(naptr.services()),
                });
            }
        }
        if pointers.is_empty() {
            let ranked = (0..).zip(SERVICES);
            pointers.extend(ranked.map(|(rank, (service, transport))| Pointer {
                rank: (rank, 0),
                transport,
                name: format!("{service}.{realm}."),
                is_service: true,
                application: None,
            }));
        }
        pointers.retain(|pointer| transports.contains(&pointer.transport));
        pointers.sort();

        let mut servers = Vec::new();
        for (rank, equals) in (0..).zip(pointers.chunk_by(|a, b| a.rank == b.rank)) {
            for Pointer { transport, name, is_service, application, .. } in equals {
                let server = |host: &str, port, priority: u16, weight: u16| {
                    let (host, priority) =
                        (host.trim_end_matches('.').parse().ok()?, rank << 16 | u32::from(priority));
                    Some(Discovered {
                        realm: realm.clone(),
                        priority,
                        host,
                        port,
                        transport: *transport,
                        weight: weight.max(1).into(),
                        application: *application,
                    })
                };
                if *is_service {
                    let found = records(name.clone(), RecordType::SRV).await?;
                    let found = found.iter().filter_map(RData::as_srv);
                    servers.extend(found.filter_map(|srv| {
                        server(&srv.target().to_ascii(), srv.port(), srv.priority(), srv.weight())
                    }));
                } else {
                    servers.extend(server(
                        name,
                        if *transport == Transport::Tls { 5868 } else { 3868 },
                        0,
                        1,
                    ));
                }
            }
        }
        servers.sort();
        servers.truncate(MAX_RECORDS);
        Ok((servers, valid_until.saturating_duration_since(Instant::now())))
    }
}

/// Whether the server says that there are no such records, rather than failing.
fn is_absence(error: &ResolveError) -> bool {
    use hickory_resolver::proto::ProtoErrorKind::NoRecordsFound;
    use hickory_resolver::proto::op::ResponseCode::{NXDomain, NoError};
    matches!(
        error.proto().map(|error| error.kind()),
        Some(NoRecordsFound { response_code: NXDomain | NoError, .. })
    )
}
