//! The API's bearer token.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use subtle::ConstantTimeEq;

use super::{Failure, Shared};

const LEAST_LEN: usize = 16;

pub fn read(path: &Path) -> io::Result<String> {
    let token = fs::read_to_string(path)?.trim_start_matches('\u{feff}').trim().to_owned();
    let is_usable = token.len() >= LEAST_LEN && token.bytes().all(|byte| byte.is_ascii_graphic());
    is_usable
        .then_some(token)
        .ok_or_else(|| io::Error::other(format!("a token is one word of {LEAST_LEN} characters or more")))
}

/// A new one goes in a file that only its owner can read.
pub(super) fn read_or_make(path: &Path) -> io::Result<String> {
    if !path.exists() {
        let mut secret = [0; 32];
        getrandom::fill(&mut secret)?;
        let mut file = fs::File::options().write(true).create_new(true).mode(0o600).open(path)?;
        writeln!(file, "{}", data_encoding::HEXLOWER.encode(&secret))?;
        file.sync_all()?;
    }
    read(path)
}

pub(super) async fn require(State(api): Shared, request: Request, next: Next) -> Response {
    let credentials =
        request.headers().get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let given = credentials
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map(|(_, token)| token.trim());
    if api
        .token
        .as_ref()
        .zip(given)
        .is_some_and(|(token, given)| token.as_bytes().ct_eq(given.as_bytes()).into())
    {
        return next.run(request).await;
    }
    let failure =
        Failure::new(StatusCode::UNAUTHORIZED, "this needs the bearer token in the gateway's token_file");
    ([(header::WWW_AUTHENTICATE, "Bearer")], failure).into_response()
}
