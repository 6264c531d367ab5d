//! TLS from the first byte (RFC 6733 2.1), with certificates on both sides.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use rustls::pki_types::ServerName;
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{ClientConfig, ClientConnection, Connection, ServerConfig, ServerConnection};
use tokio::io::Interest;

use super::stream::Registered;
use crate::config::{self, Name};
use crate::inbox::Inbox;
use crate::text::FileError;
use crate::trust;

pub struct Tls {
    server: Arc<ServerConfig>,
    client: Arc<ClientConfig>,
}

impl Tls {
    pub fn load(files: &config::Tls) -> Result<Self, FileError> {
        let (chain, key) = (trust::certificates(&files.certificate)?, trust::key(&files.key)?);
        let roots = Arc::new(trust::authorities(&files.ca)?);
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), trust::provider());
        let verifier = verifier.build().map_err(|error| FileError::new(&files.ca, None, error))?;
        let server = trust::server()
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain.clone(), key.clone_key());
        let client = trust::client().with_root_certificates(roots).with_client_auth_cert(chain, key);
        let unusable = |error| trust::mismatch(&files.certificate, &files.key, error);
        Ok(Self { server: server.map_err(unusable)?.into(), client: client.map_err(unusable)?.into() })
    }

    pub fn accept(&self) -> io::Result<Connection> {
        ServerConnection::new(self.server.clone()).map(Into::into).map_err(io::Error::other)
    }

    /// The peer's certificate must be for its Diameter identity.
    pub fn connect(&self, peer: &Name) -> io::Result<Connection> {
        let name = ServerName::try_from(peer.to_string()).map_err(io::Error::other)?;
        ClientConnection::new(self.client.clone(), name).map(Into::into).map_err(io::Error::other)
    }
}

/// Whether the peer's certificate, which is trusted already, is for `name`.
pub fn certifies(connection: &Connection, name: &Name) -> bool {
    let certificate = connection.peer_certificates().and_then(<[_]>::first).map(ParsedCertificate::try_from);
    match (certificate, ServerName::try_from(name.as_str())) {
        (Some(Ok(certificate)), Ok(name)) => rustls::client::verify_server_name(&certificate, &name).is_ok(),
        _ => false,
    }
}

pub fn poll_read(
    connection: &mut Connection,
    socket: &Registered,
    cx: &mut Context,
    inbox: &mut Inbox,
) -> Poll<io::Result<()>> {
    loop {
        match connection.reader().read(inbox.room()) {
            Ok(0) => return Poll::Ready(Err(ErrorKind::UnexpectedEof.into())),
            Ok(len) => {
                inbox.fill(len);
                return Poll::Ready(Ok(()));
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Poll::Ready(Err(error)),
        }
        let mut guard = ready!(socket.poll_read_ready(cx))?;
        if let Ok(len) = guard.try_io(|socket| connection.read_tls(&mut socket.get_ref())) {
            len?;
            let outcome = connection.process_new_packets();
            // The handshake's next flight, or an alert. If it does not go now, the stream is blocked.
            if write(connection, socket, &[]).is_err() {
                cx.waker().wake_by_ref();
            }
            outcome.map_err(|error| io::Error::other(format!("TLS: {error}")))?;
        }
    }
}

/// Sends the records that wait, and only then takes more.
pub fn write(connection: &mut Connection, socket: &Registered, bytes: &[u8]) -> io::Result<usize> {
    while connection.wants_write() {
        socket.try_io(Interest::WRITABLE, |mut socket| connection.write_tls(&mut socket))?;
    }
    match connection.writer().write(bytes)? {
        0 if !bytes.is_empty() => Err(io::Error::other("TLS takes no more data")),
        len => Ok(len),
    }
}
