//! A file in a request's body. It goes to disk first, so a slow upload holds nothing in the database.

use std::time::Duration;

use axum::body::Body;
use axum::http::StatusCode;
use futures_util::StreamExt;
use tempfile::TempPath;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::Failure;

/// How long an upload may pause.
const PAUSE: Duration = Duration::from_secs(30);

pub async fn receive(body: Body, limit: u64) -> Result<TempPath, Failure> {
    let unwritable = |error| Failure::unavailable(format!("cannot keep the upload: {error}"));
    let (file, path) = tempfile::NamedTempFile::new().map_err(unwritable)?.into_parts();
    let (mut file, mut chunks, mut len) = (tokio::fs::File::from_std(file), body.into_data_stream(), 0);
    while let Some(chunk) =
        timeout(PAUSE, chunks.next()).await.map_err(|_| Failure::invalid("the upload has stalled"))?
    {
        let chunk = chunk.map_err(Failure::invalid)?;
        len += chunk.len() as u64;
        if len > limit {
            let cause = format!("the file is longer than import_bytes, {limit}");
            return Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, cause));
        }
        file.write_all(&chunk).await.map_err(unwritable)?;
    }
    file.flush().await.map_err(unwritable)?;
    Ok(path)
}
