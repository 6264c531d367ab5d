//! One target for each parser. A target takes any bytes, and panics if the parser does or if what it
//! promises does not hold.

mod files;
mod identities;
mod messages;
mod peers;

use std::path::Path;
use std::sync::LazyLock;

use dgw::config::Config;
use dgw::locate::shape_for;
use gateway_ebpf::table::Shape;

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    /// Sound inputs, to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const ALL: [Target; 6] = [
    Target { name: "messages", run: messages::run, seeds: messages::seeds },
    Target { name: "peers", run: peers::run, seeds: peers::seeds },
    Target { name: "identities", run: identities::run, seeds: identities::seeds },
    Target { name: "imports", run: files::import, seeds: files::import_seeds },
    Target { name: "profiles", run: files::profile, seeds: files::profile_seeds },
    Target { name: "captures", run: files::capture, seeds: files::capture_seeds },
];

pub fn named(name: &str) -> &'static Target {
    ALL.iter().find(|target| target.name == name).unwrap_or_else(|| panic!("there is no target {name:?}"))
}

static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    let text = r#"
        node = { host = "dra", realm = "ims.example.org", hiding_secret = "the same for every run" }
        locator = { country_code = "44", default_pool = "east" }
        peer = [{ host = "plain" }, { host = "hidden", hide = "*" }, { host = "east", overload_control = true }]
        pool = [{ name = "east", members = [{ peer = "east" }] }]
        route = [{ command = "SAR", check = true }, { command = "UAR", action = "redirect" }, { realm = "*" }]
        [[mediation]]
        avps = [{ name = "SIP-Auth-Data-Item/SIP-Authentication-Scheme", regex = "AKA" }]
        request = [{ rewrite = "Public-Identity", regex = "a(.)", value = "$1$1" }, { set = "Proxy-Info/Proxy-Host", value = "x" }]
        answer = [{ remove = "SIP-Auth-Data-Item/SIP-Authorization" }]"#;
    Config::parse(text, Path::new("dgw.toml")).unwrap()
});

static SHAPE: LazyLock<Shape> = LazyLock::new(|| shape_for(&CONFIG));

fn owned(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|text| text.as_bytes().to_vec()).collect()
}
