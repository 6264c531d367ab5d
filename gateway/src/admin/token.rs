//! The API's bearer token.

use std::io;
use std::path::Path;

use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use subtle::ConstantTimeEq;

use super::{Failure, Shared};
use crate::trust;

const LEAST_LEN: usize = 16;

pub fn read(path: &Path) -> io::Result<String> {
    trust::secret(path, LEAST_LEN).map(|token| token.to_string())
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
