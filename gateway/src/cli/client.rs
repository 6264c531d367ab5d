//! Calls to the API of the gateway that a configuration describes.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::Args;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rustls::{ClientConnection, StreamOwned};
use serde_json::Value;

use super::ConfigPath;
use crate::admin::token;
use crate::config::{Admin, Config};
use crate::doctor::Running;
use crate::trust;

const PATIENCE: Duration = Duration::from_secs(10);

/// A running gateway.
#[derive(Args)]
pub struct Target {
    #[command(flatten)]
    path: ConfigPath,
    /// The gateway's API [default: the configuration's]
    #[arg(long, value_name = "ADDRESS")]
    admin: Option<SocketAddr>,
}

/// Either kind of connection.
pub trait Duplex: Read + Write {}

impl<T: Read + Write> Duplex for T {}

pub fn escape(text: &str) -> impl std::fmt::Display {
    utf8_percent_encode(text, NON_ALPHANUMERIC)
}

impl Target {
    /// The body of the answer, as it comes. `request` is a method and a path.
    pub fn open(&self, request: &str) -> Result<impl BufRead + use<>> {
        let settings = Config::load_admin(&self.path.config)?.context("the configuration has no [admin]")?;
        let connection = connect(&settings, self.admin)?;
        let token =
            token::read(&settings.token_file).with_context(|| settings.token_file.display().to_string())?;
        ask(connection, request, &token)
    }

    pub fn call(&self, request: &str) -> Result<Value> {
        json(self.open(request)?)
    }
}

/// What the status page shows, which needs no token.
pub fn status(settings: &Admin) -> Result<Running> {
    let foreign = || format!("what answers at {} gives no gateway's status", settings.address);
    let status = json(ask(connect(settings, None)?, "GET /status.json", "")?).with_context(foreign)?;
    serde_json::from_value(status).with_context(foreign)
}

/// With TLS, the gateway must show the very certificate in `settings`.
fn connect(settings: &Admin, address: Option<SocketAddr>) -> Result<Box<dyn Duplex>> {
    let mut address = address.unwrap_or(settings.address);
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    let tcp = TcpStream::connect_timeout(&address, PATIENCE)
        .with_context(|| format!("no gateway answers at {address}"))?;
    tcp.set_read_timeout(Some(PATIENCE))?;
    let Some([certificate, _]) = &settings.tls else { return Ok(Box::new(tcp)) };
    let client = Arc::new(trust::pinned(trust::certificates(certificate)?.into_iter().next()));
    Ok(Box::new(StreamOwned::new(ClientConnection::new(client, address.ip().into())?, tcp)))
}

fn ask(mut connection: Box<dyn Duplex>, request: &str, token: &str) -> Result<impl BufRead + use<>> {
    let request = format!("{request} HTTP/1.0\r\nAuthorization: Bearer {token}\r\nContent-Length: 0\r\n\r\n");
    connection.write_all(request.as_bytes())?;
    let mut answer = BufReader::new(connection);
    let head = answer.by_ref().lines().take_while(|line| !line.as_ref().is_ok_and(String::is_empty));
    let status = head.collect::<Result<Vec<_>, _>>()?.into_iter().next().context("the answer is not HTTP")?;
    if !status.split(' ').nth(1).is_some_and(|code| code.starts_with('2')) {
        bail!("{}", json(answer).unwrap_or_default()["error"].as_str().unwrap_or(&status));
    }
    Ok(answer)
}

fn json(mut body: impl Read) -> Result<Value> {
    let mut bytes = Vec::new();
    match body.read_to_end(&mut bytes) {
        Err(error) if error.kind() != ErrorKind::UnexpectedEof => Err(error.into()),
        _ if bytes.is_empty() => Ok(Value::Null),
        _ => Ok(serde_json::from_slice(&bytes)?),
    }
}
