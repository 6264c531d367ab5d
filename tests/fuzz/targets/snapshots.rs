//! The copy of a store that a gateway starts from while its database is down.

use std::path::Path;

use dgw::config::Config;
use dgw::locate::{Locations, readings};
use dgw::store;

use super::{as_file, owned};

const USERS: [&str; 4] = ["sip:alice@x", "tel:+15550100", "imsi:001010000000001", "sip:conf-1@x"];

/// What a gateway would know: how many rows it has and passes over, and the pools of [`USERS`].
fn start_from(bytes: &[u8]) -> Option<impl PartialEq + std::fmt::Debug + use<>> {
    let locations = as_file(bytes, |path| {
        // Its socket is in a folder that cannot exist.
        let text = format!(
            r#"node = {{ host = "dra", realm = "x" }}
            store = {{ url = "postgres://dgw@%2Fdev%2Fnull/dgw", snapshot = {path:?} }}
            pool = [{{ name = "east", builtin = true }}, {{ name = "west", builtin = true }}]"#
        );
        let config = Config::parse(&text, Path::new("dgw.toml")).unwrap();
        let mut locations = Locations::load(&config, [1, 2], dgw::sys::allocate_table).unwrap();
        store::read_into(config.store.as_ref().unwrap(), &mut locations, None).map(|()| locations)
    });
    let locations = locations.ok()?;
    let table = locations.table();
    let pool_of =
        |user| readings(user, &table.shape).iter().find_map(|identity| Some(table.find(identity)?.pool));
    Some((locations.rows(), locations.orphans(), USERS.map(pool_of)))
}

/// A batch that a crash has cut short changes nothing.
pub fn run(bytes: &[u8]) {
    let Some(known) = start_from(bytes).filter(|_| bytes.ends_with(b"\n")) else { return };
    let torn = [bytes, b"sip:alice@x\twest\ntel:+1555*\t\n\t9 9 17"].concat();
    assert_eq!(start_from(&torn), Some(known));
}

pub fn seeds() -> Vec<Vec<u8>> {
    let first = "dgw-snapshot 1 4\ntel:+1555*\twest\nsip:conf-!.*!@x\teast\nimsi:001010000000000-001010000000009\teast\n\
        sip:alice@x\teast\n\t1 77 1700000000\n";
    let later = format!("{first}tel:+1555*\t\ntel:+15550100\teast\nbob@x\tgone\n\t2 -78 1700000001\n");
    let seeds = owned(&[first, &later]);
    assert!(seeds.iter().all(|seed| start_from(seed).is_some()));
    seeds
}
