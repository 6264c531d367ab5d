//! Every error of the API is a status and `{"error": "why"}`.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::json;

use crate::store;

pub struct Failure {
    status: StatusCode,
    cause: String,
    /// Of an imported file.
    line: Option<u64>,
}

impl Failure {
    pub fn new(status: StatusCode, cause: impl ToString) -> Self {
        Self { status, cause: cause.to_string(), line: None }
    }

    pub fn invalid(cause: impl ToString) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, cause)
    }

    pub fn not_found(cause: impl ToString) -> Self {
        Self::new(StatusCode::NOT_FOUND, cause)
    }

    pub fn unavailable(cause: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, cause)
    }
}

impl From<store::Error> for Failure {
    fn from(error: store::Error) -> Self {
        match error {
            store::Error::Invalid(cause) => Self::invalid(cause),
            store::Error::File(fault) => {
                let place = fault.line.map(|line| format!("line {line}: ")).unwrap_or_default();
                Self { line: fault.line, ..Self::invalid(place + &fault.message) }
            }
            error => Self::unavailable(error),
        }
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let body = self.line.map_or_else(
            || json!({ "error": self.cause }),
            |line| json!({ "error": self.cause, "line": line }),
        );
        (self.status, Json(body)).into_response()
    }
}

/// Gives axum's own refusals, which are plain text, the same form.
pub async fn as_json(response: Response) -> Response {
    let is_json = response.headers().get(header::CONTENT_TYPE).is_some_and(|kind| kind == "application/json");
    if is_json || !response.status().is_client_error() {
        return response;
    }
    let (mut parts, body) = response.into_parts();
    let text = axum::body::to_bytes(body, 1 << 16).await.unwrap_or_default();
    let cause =
        if text.is_empty() { parts.status.to_string().into() } else { String::from_utf8_lossy(&text) };
    for stale in [header::CONTENT_LENGTH, header::CONTENT_TYPE] {
        parts.headers.remove(stale);
    }
    (parts.headers, Failure::new(parts.status, cause)).into_response()
}
