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
    unread: Duration,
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
        Ok(Self { address: tcp.local_addr()?, tcp, tls, unread: UNREAD })
    }

    pub async fn serve(mut self, routes: Router) {
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(place) = places.clone().acquire_owned().await {
            let (stream, from) = axum::serve::Listener::accept(&mut self.tcp).await;
            if sys::is_among_last(&stream, RESERVED_DESCRIPTORS) {
                continue;
            }
            let _ = SockRef::from(&stream).set_tcp_user_timeout(Some(self.unread));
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

#[cfg(test)]
mod tests {
    use std::path::PathBuf;

    use axum::body::Body;
    use futures_util::{StreamExt, stream};
    use tokio::io::AsyncWriteExt;
    use tokio::net::TcpStream;
    use tokio::sync::mpsc;

    use super::*;

    #[tokio::test]
    async fn a_reply_that_is_not_read_is_given_up() {
        let address = ([127, 0, 0, 1], 0).into();
        let settings = config::Admin { address, token_file: PathBuf::new(), tls: None, import_bytes: 0 };
        let listener =
            Listener { unread: Duration::from_millis(300), ..Listener::bind(&settings).await.unwrap() };
        let mut deaf = TcpStream::connect(listener.address).await.unwrap();
        // The reply holds a sender for as long as it lasts.
        let (starts, mut started) = mpsc::unbounded_channel();
        let endless = async move || {
            let (alive, life) = mpsc::channel::<()>(1);
            starts.send(life).unwrap();
            Body::from_stream(stream::repeat(alive).map(|_| io::Result::Ok(vec![0; 1 << 16])))
        };
        tokio::spawn(listener.serve(Router::new().fallback(endless)));
        deaf.write_all(b"GET / HTTP/1.0\r\n\r\n").await.unwrap();
        let mut life = started.recv().await.unwrap();
        assert_eq!(timeout(UNREAD, life.recv()).await, Ok(None));
    }
}
