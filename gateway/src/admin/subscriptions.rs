//! The API's calls for the built-in HSS.

use axum::Json;
use axum::body::Body;
use axum::extract::{Path, Query, State};
use serde::Deserialize;
use serde_json::{Value, json};

use super::upload::receive;
use super::{Caller, Failure, Reply, Shared};
use crate::config::Charset;
use crate::hss::Reason;
use crate::hss::file::Source;
use crate::locate::shape_for;
use crate::store::{Provisioned, Provisioning, Store, Written};
use crate::table::Reading;

fn unknown() -> Failure {
    Failure::not_found("no subscription has the identity")
}

pub async fn show(State(api): Shared, Path(identity): Path<String>) -> Reply<Value> {
    let (shape, shared) = (shape_for(&api.agent.config()), api.clone());
    let found = api
        .writer()?
        .read(move |store| store.subscription(&identity, &shape, &mut shared.common.lock()))
        .await?;
    found.map(|(record, _)| Json(record.show())).ok_or_else(unknown)
}

pub async fn delete(State(api): Shared, caller: Caller, Path(identity): Path<String>) -> Reply<Written> {
    let (config, source) = (api.agent.config(), api.source(caller));
    let written =
        api.writer()?.write(move |store| store.delete_subscription(&config, &identity, &source)).await?;
    if written.rows == 0 { Err(unknown()) } else { Ok(Json(written)) }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Deregistering {
    #[serde(default)]
    reason: Reason,
    text: Option<String>,
}

pub async fn deregister(
    State(api): Shared,
    caller: Caller,
    Path(identity): Path<String>,
    Query(Deregistering { reason, text }): Query<Deregistering>,
) -> Reply<Value> {
    let (config, source) = (api.agent.config(), api.source(caller));
    let deregister =
        move |store: &mut Store| store.deregister(&config, &identity, (reason, text.as_deref()), &source);
    api.writer()?
        .read(deregister)
        .await?
        .map(|notices| Json(json!({ "notices": notices })))
        .ok_or_else(unknown)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Importing {
    #[serde(default)]
    dry_run: bool,
    encoding: Option<Charset>,
    pool: Option<String>,
    domain: Option<String>,
    name: Option<String>,
}

pub async fn import(
    State(api): Shared,
    caller: Caller,
    Query(options): Query<Importing>,
    body: Body,
) -> Reply<Provisioned> {
    let (config, source, writer) = (api.agent.config(), api.source(caller), api.writer()?);
    let (turn, path) = (writer.turn()?, receive(body, api.import_bytes).await?);
    let import = move |store: &mut Store| {
        let Importing { dry_run, encoding, pool, domain, name } = options;
        let reading = Reading { encoding: encoding.map(|charset| charset.0), progress: None };
        let sources = &[Source { path: &path, reading, name: name.as_deref(), may_include: false }];
        store.provision(
            &config,
            &Provisioning { sources, pool: pool.as_deref(), domain: domain.as_deref(), dry_run },
            &source,
        )
    };
    writer.write_in_bulk(turn, import).await.map(Json)
}
