//! Calls to the API of the gateway that a configuration describes.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustls::{ClientConnection, StreamOwned};
use serde_json::Value;

use crate::admin::token;
use crate::config::Admin;
use crate::trust;

const PATIENCE: Duration = Duration::from_secs(10);

/// `request` is a method and a path. With TLS, the gateway must show the very certificate in `settings`.
pub fn call(settings: &Admin, address: Option<SocketAddr>, request: &str) -> Result<Value> {
    let mut address = address.unwrap_or(settings.address);
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    let tcp = TcpStream::connect_timeout(&address, PATIENCE)
        .with_context(|| format!("no gateway answers at {address}"))?;
    tcp.set_read_timeout(Some(PATIENCE))?;
    let token =
        token::read(&settings.token_file).with_context(|| settings.token_file.display().to_string())?;
    let request = format!("{request} HTTP/1.0\r\nAuthorization: Bearer {token}\r\nContent-Length: 0\r\n\r\n");
    let response = match &settings.tls {
        Some([certificate, _]) => {
            let client = Arc::new(trust::pinned(trust::certificates(certificate)?.into_iter().next()));
            exchange(StreamOwned::new(ClientConnection::new(client, address.ip().into())?, tcp), &request)
        }
        None => exchange(tcp, &request),
    }?;
    let (head, body) = response.split_once("\r\n\r\n").context("the answer is not HTTP")?;
    let body: Value = if body.is_empty() { Value::Null } else { serde_json::from_str(body)? };
    ensure!(
        head.split(' ').nth(1).is_some_and(|status| status.starts_with('2')),
        "{}",
        body["error"].as_str().unwrap_or(head)
    );
    Ok(body)
}

fn exchange(mut stream: impl Read + Write, request: &str) -> Result<String> {
    let mut response = Vec::new();
    stream.write_all(request.as_bytes())?;
    match stream.read_to_end(&mut response) {
        Err(error) if error.kind() != ErrorKind::UnexpectedEof => Err(error.into()),
        _ => Ok(String::from_utf8(response)?),
    }
}
