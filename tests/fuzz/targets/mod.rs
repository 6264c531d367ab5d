//! One target for each parser. A target takes any bytes, and panics if the parser does or if what it
//! promises does not hold.

mod files;
mod identities;
mod messages;
mod peers;
mod snapshots;

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use dgw::config::Config;
use dgw::locate::shape_for;
use gateway_ebpf::table::Shape;
use nix::sys::memfd::{MFdFlags, memfd_create};

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    /// Sound inputs, to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const ALL: [Target; 7] = [
    Target { name: "messages", run: messages::run, seeds: messages::seeds },
    Target { name: "peers", run: peers::run, seeds: peers::seeds },
    Target { name: "identities", run: identities::run, seeds: identities::seeds },
    Target { name: "imports", run: files::import, seeds: files::import_seeds },
    Target { name: "profiles", run: files::profile, seeds: files::profile_seeds },
    Target { name: "captures", run: files::capture, seeds: files::capture_seeds },
    Target { name: "snapshots", run: snapshots::run, seeds: snapshots::seeds },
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

fn as_file<T>(bytes: &[u8], read: impl FnOnce(&Path) -> T) -> T {
    let file = File::from(memfd_create("input", MFdFlags::empty()).unwrap());
    let path = PathBuf::from(format!("/proc/self/fd/{}", file.as_raw_fd()));
    std::fs::write(&path, bytes).unwrap();
    read(&path)
}
