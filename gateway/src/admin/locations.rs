//! The API's calls for locations.

use axum::Json;
use axum::body::Body;
use axum::extract::{Path, Query, State};
use serde::Deserialize;
use serde_json::{Value, json};

use super::upload::receive;
use super::{Caller, Failure, Reply, Shared};
use crate::config::Charset;
use crate::locate::{Row, shape_for};
use crate::store::{Imported, Location, Written};
use crate::table::Reading;

const MAX_PAGE: u32 = 10_000;

/// No database takes a NUL in a text, and nothing that we store has any control character.
fn plain(text: String) -> Result<String, Failure> {
    Some(text)
        .filter(|text| !text.contains(char::is_control))
        .ok_or_else(|| Failure::invalid("a value holds a control character"))
}

#[derive(Deserialize)]
pub struct Wanted {
    identity: String,
}

/// From memory, as routing would.
pub async fn locate(State(api): Shared, Query(Wanted { identity }): Query<Wanted>) -> Reply<Value> {
    let look_up =
        move || api.agent.replica.read(|locations| locations.describe(&identity, &api.agent.config()));
    let located = tokio::task::spawn_blocking(look_up).await.map_err(Failure::unavailable)?;
    located
        .map(|located| Json(json!(located)))
        .ok_or_else(|| Failure::not_found("no row matches the identity"))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Page {
    #[serde(default)]
    after: String,
    limit: Option<u32>,
    pool: Option<String>,
}

pub async fn list(State(api): Shared, Query(page): Query<Page>) -> Reply<Value> {
    let (after, pool, limit) =
        (plain(page.after)?, page.pool.map(plain).transpose()?, page.limit.unwrap_or(100));
    if !(1..=MAX_PAGE).contains(&limit) {
        return Err(Failure::invalid(format!("limit is not between 1 and {MAX_PAGE}")));
    }
    let mut locations =
        api.writer()?.read(move |store| store.page(&after, pool.as_deref(), limit + 1)).await?;
    let has_more = locations.len() > limit as usize;
    locations.truncate(limit as usize);
    let next = locations.last().filter(|_| has_more).map(|last| &last.identity);
    Ok(Json(json!({ "locations": locations, "next": next })))
}

pub async fn get(State(api): Shared, Path(identity): Path<String>) -> Reply<Location> {
    let (_, identity) =
        Row::canonical(&identity, &shape_for(&api.agent.config())).map_err(Failure::invalid)?;
    api.writer()?
        .read(move |store| store.get(&identity))
        .await?
        .map(Json)
        .ok_or_else(|| Failure::not_found("the store has no such row"))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Placement {
    pool: String,
}

pub async fn put(
    State(api): Shared,
    caller: Caller,
    Path(identity): Path<String>,
    Json(body): Json<Placement>,
) -> Reply<Written> {
    let (config, source) = (api.agent.config(), api.source(caller));
    api.writer()?.write(move |store| store.put(&config, &identity, &body.pool, &source)).await.map(Json)
}

pub async fn delete(State(api): Shared, caller: Caller, Path(identity): Path<String>) -> Reply<Written> {
    let (config, source) = (api.agent.config(), api.source(caller));
    let written = api.writer()?.write(move |store| store.delete(&config, &identity, &source)).await?;
    if written.rows == 0 { Err(Failure::not_found("the store has no such row")) } else { Ok(Json(written)) }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Move {
    from: Option<String>,
    range: Option<String>,
    to: String,
}

pub async fn relocate(
    State(api): Shared,
    caller: Caller,
    Json(Move { from, range, to }): Json<Move>,
) -> Reply<Written> {
    let (config, source, writer) = (api.agent.config(), api.source(caller), api.writer()?);
    let written = match (from.map(plain).transpose()?, range) {
        (Some(from), None) => {
            writer
                .write_in_bulk(writer.turn()?, move |store| store.move_pool(&config, &from, &to, &source))
                .await
        }
        (None, Some(range)) => {
            writer
                .write_in_bulk(writer.turn()?, move |store| store.move_range(&config, &range, &to, &source))
                .await
        }
        _ => Err(Failure::invalid("give either from, a pool, or range")),
    };
    written.map(Json)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Importing {
    #[serde(default)]
    dry_run: bool,
    encoding: Option<Charset>,
}

pub async fn import(
    State(api): Shared,
    caller: Caller,
    Query(options): Query<Importing>,
    body: Body,
) -> Reply<Imported> {
    let (config, source, writer) = (api.agent.config(), api.source(caller), api.writer()?);
    let (turn, path) = (writer.turn()?, receive(body, api.import_bytes).await?);
    let encoding = options.encoding.map(|charset| charset.0);
    let import = move |store: &mut crate::store::Store| {
        store.import(&config, &path, Reading { encoding, progress: None }, options.dry_run, &source)
    };
    writer.write_in_bulk(turn, import).await.map(Json)
}
