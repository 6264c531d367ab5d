//! HTTP connections, in clear or with TLS.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::ConnectInfo;
use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use crate::text::FileError;
use crate::{config, sys, trust};

/// Further ones wait in the kernel's backlog.
const MAX_CONNECTIONS: usize = 512;
/// Fewer than peers must leave, so that a gateway can be scraped while they flood it.
const RESERVED_DESCRIPTORS: u64 = 32;
/// For a handshake, and for each request's head.
const PATIENCE: Duration = Duration::from_secs(10);
/// A client that reads nothing for this long loses its place.
const UNREAD: Duration = Duration::from_secs(60);

pub struct Listener {
    pub address: SocketAddr,
    tcp: TcpListener,
    tls: Option<TlsAcceptor>,
}

impl Listener {
    pub fn tls(settings: &config::Admin) -> Result<Option<TlsAcceptor>, FileError> {
        let Some([certificate, key]) = &settings.tls else { return Ok(None) };
        let server = trust::server()
            .with_no_client_auth()
            .with_single_cert(trust::certificates(certificate)?, trust::key(key)?)
            .map_err(|error| trust::mismatch(certificate, key, error))?;
        Ok(Some(Arc::new(server).into()))
    }

    pub async fn bind(settings: &config::Admin) -> io::Result<Self> {
        let tls = Self::tls(settings).map_err(io::Error::other)?;
        let tcp = TcpListener::bind(settings.address).await?;
        Ok(Self { address: tcp.local_addr()?, tcp, tls })
    }

    pub async fn serve(mut self, routes: Router) {
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(place) = places.clone().acquire_owned().await {
            let (stream, from) = axum::serve::Listener::accept(&mut self.tcp).await;
            if sys::is_among_last(&stream, RESERVED_DESCRIPTORS) {
                continue;
            }
            let _ = SockRef::from(&stream).set_tcp_user_timeout(Some(UNREAD));
            let (tls, routes) = (self.tls.clone(), routes.clone().layer(Extension(ConnectInfo(from))));
            tokio::spawn(async move {
                let _place = place;
                let Some(tls) = tls else { return converse(stream, routes).await };
                if let Ok(Ok(stream)) = timeout(PATIENCE, tls.accept(stream)).await {
                    converse(stream, routes).await;
                }
            });
        }
    }
}

async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin, routes: Router) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(64 << 10);
    // What goes wrong here is the client's doing, and ends only its own connection.
    let _ = http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes)).await;
}
