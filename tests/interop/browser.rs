//! The status page in headless Chromium.

use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::busy::{Busy, ODD_POOL, curl};
use crate::network::rig_for;
use crate::rivals::process::{Process, folder_with};
use crate::support::{ALICE, NOBODY, host, wait_until};

/// It has the gateway's namespace to itself, from which no route leads out.
const DRIVER: &str = "127.0.0.1:9515";

/// A WebDriver session.
struct Browser {
    session: String,
    _driver: Process,
}

impl Browser {
    fn open(url: &str) -> Self {
        let folder = folder_with(&[]);
        let mut command = Command::new("chromedriver");
        command.arg("--port=9515").env("TMPDIR", folder.path()).env("HOME", folder.path());
        let driver = Process::start("chromedriver", &mut command, folder);
        // Namespaces need root, and as root Chromium starts only without its sandbox.
        let flags = [
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--no-proxy-server",
            "--disable-background-networking",
            "--window-size=1240,1270",
        ];
        let wanted =
            json!({ "goog:chromeOptions": { "args": flags }, "goog:loggingPrefs": { "browser": "WARNING" } });
        let made = curl(&[
            "--json",
            &json!({ "capabilities": { "alwaysMatch": wanted } }).to_string(),
            &format!("{DRIVER}/session"),
        ]);
        let session = made["value"]["sessionId"].as_str().unwrap_or_else(|| panic!("{made}"));
        let browser = Self { session: format!("{DRIVER}/session/{session}"), _driver: driver };
        browser.post("url", json!({ "url": url }));
        browser
    }

    fn post(&self, path: &str, body: Value) -> Value {
        let value = curl(&["--json", &body.to_string(), &format!("{}/{path}", self.session)])["value"].take();
        assert!(value.get("error").is_none(), "{path}: {value}");
        value
    }

    fn evaluate(&self, expression: &str) -> Value {
        self.post("execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    fn text(&self, selector: &str) -> String {
        self.evaluate(&format!("document.querySelector('{selector}').innerText")).as_str().unwrap().into()
    }

    #[track_caller]
    fn wait_for(&self, selector: &str, text: &str) {
        wait_until(format_args!("{selector} says {text:?}"), || self.text(selector).contains(text));
    }

    fn fill(&self, selector: &str, keys: &str) {
        let found = self.post("element", json!({ "using": "css selector", "value": selector }));
        let element = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.post(&format!("element/{element}/clear"), json!({}));
        self.post(&format!("element/{element}/value"), json!({ "text": keys }));
    }

    fn look_up(&self, identity: &str, token: &str) {
        const ENTER: char = '\u{e007}';
        self.fill("#token", token);
        self.fill("#identity", &format!("{identity}{ENTER}"));
    }

    fn wait_for_points(&self, count: u64) {
        let points = "Math.min(...[...document.querySelectorAll('svg path')].map(line => line.getAttribute('d').split('L').length))";
        wait_until("the plots have their lines", || self.evaluate(points).as_u64() >= Some(count));
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        curl(&["-X", "DELETE", &self.session]);
    }
}

#[test]
fn the_status_page_shows_health_traffic_and_subscribers() {
    let Some(rig) = rig_for("chromedriver") else { return };
    Busy::watch(&rig, ODD_POOL, |Busy { gateway, .. }| {
        let browser = Browser::open(&format!("http://{}/", gateway.admin));
        browser.wait_for("#health", "serving");
        browser.wait_for("#pools", &format!("{ODD_POOL}\t\n0 of 1 up"));
        browser.wait_for("#pools", "east\t\n2 of 2 up");
        browser.wait_for("#peers", &format!("{}\t\nup\n\tTCP, XDP", host("west1")));
        assert!(browser.text("#peers").starts_with(&format!("{}\t\ndown", host("north1"))));
        browser.wait_for_points(3);
        wait_until("XDP has most of the load", || {
            browser
                .text("#share")
                .trim_end_matches('%')
                .parse()
                .is_ok_and(|share: f64| (80.0..99.0).contains(&share))
        });
        assert_eq!(browser.post("se/log", json!({ "type": "browser" })), json!([]));
        assert_eq!(browser.evaluate("performance.getEntriesByType('resource').every(each => each.name.startsWith(location.origin))"), true);

        for (identity, token, says) in [
            (ALICE, "wrong".into(), "needs the bearer token"),
            (ALICE, gateway.token(), "Pool east, by the exact row"),
            (NOBODY, gateway.token(), "no row matches"),
            ("sip:user950@ims.example.org", gateway.token(), "S-CSCF sip:scscf"),
        ] {
            browser.look_up(identity, &token);
            browser.wait_for("#found", says);
        }
        gateway.signal(Signal::SIGSTOP);
        browser.wait_for("#health", "does not answer");
        gateway.signal(Signal::SIGCONT);
        browser.wait_for("#health", "serving");
    });
}

#[test]
#[ignore = "it rewrites docs/status.png"]
fn take_the_readmes_picture() {
    let Some(rig) = rig_for("chromedriver") else { return };
    Busy::watch(&rig, "north", |Busy { gateway, .. }| {
        let browser = Browser::open(&format!("http://{}/", gateway.admin));
        browser.wait_for_points(35);
        browser.look_up("sip:user950@ims.example.org", &gateway.token());
        browser.wait_for("#found", "S-CSCF");
        let picture = curl(&[&format!("{}/screenshot", browser.session)])["value"].take();
        let picture = data_encoding::BASE64.decode(picture.as_str().unwrap().as_bytes()).unwrap();
        std::fs::write(crate::support::top().join("docs/status.png"), picture).unwrap();
    });
}
