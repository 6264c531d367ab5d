//! HTTP connections, in clear or with TLS.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use crate::{config, trust};

const HANDSHAKE: Duration = Duration::from_secs(5);
const MAX_HANDSHAKES: usize = 64;

pub trait Io: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Io for T {}

type Accepted = (Box<dyn Io>, SocketAddr);

pub struct Listener {
    pub address: SocketAddr,
    tcp: TcpListener,
    tls: Option<TlsAcceptor>,
    /// They run side by side, so a slow one holds up nobody.
    handshakes: JoinSet<Option<Accepted>>,
}

impl Listener {
    pub async fn bind(settings: &config::Admin) -> io::Result<Self> {
        let tls = settings.tls.as_ref().map(|[certificate, key]| {
            let server = trust::server()
                .with_no_client_auth()
                .with_single_cert(trust::certificates(certificate)?, trust::key(key)?);
            server
                .map(|server| TlsAcceptor::from(Arc::new(server)))
                .map_err(|error| trust::mismatch(certificate, key, error))
        });
        let (tls, tcp) =
            (tls.transpose().map_err(io::Error::other)?, TcpListener::bind(settings.address).await?);
        Ok(Self { address: tcp.local_addr()?, tcp, tls, handshakes: JoinSet::new() })
    }
}

impl axum::serve::Listener for Listener {
    type Io = Box<dyn Io>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> Accepted {
        loop {
            tokio::select! {
                (stream, from) = axum::serve::Listener::accept(&mut self.tcp), if self.handshakes.len() < MAX_HANDSHAKES => {
                    let Some(tls) = self.tls.clone() else { return (Box::new(stream), from) };
                    self.handshakes.spawn(async move {
                        let stream = timeout(HANDSHAKE, tls.accept(stream)).await.ok()?.ok()?;
                        Some((Box::new(stream) as _, from))
                    });
                }
                Some(handshake) = self.handshakes.join_next() => {
                    if let Ok(Some(accepted)) = handshake {
                        return accepted;
                    }
                }
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.address)
    }
}
