//! Prometheus reads the metrics, and runs the queries that ship in `config/monitoring`.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use regex::Regex;
use serde_json::Value;

use crate::busy::{Busy, ODD_POOL, curl};
use crate::network::rig_for;
use crate::rivals::process::{Process, folder_with, has_program, output_of};
use crate::support::{top, wait_until};

/// It has the gateway's namespace to itself.
const PROMETHEUS: &str = "127.0.0.1:9090";

fn shipped(name: &str) -> PathBuf {
    top().join("config/monitoring").join(name)
}

fn read(name: &str) -> String {
    fs::read_to_string(shipped(name)).unwrap()
}

/// The series that a query gives.
fn query(expression: &str) -> Vec<Value> {
    let answer =
        curl(&["--data-urlencode", &format!("query={expression}"), &format!("{PROMETHEUS}/api/v1/query")]);
    assert_eq!(answer["status"], "success", "{expression}: {answer}");
    answer["data"]["result"].as_array().unwrap().clone()
}

#[test]
fn every_alert_has_a_test_that_promtool_passes() {
    if has_program("promtool") {
        output_of(Command::new("promtool").args(["check", "config"]).arg(shipped("prometheus.yml")));
        output_of(Command::new("promtool").args(["test", "rules"]).arg(shipped("alerts.test.yml")));
        for alert in read("alerts.yml").lines().filter_map(|line| line.split("- alert: ").nth(1)) {
            assert!(read("alerts.test.yml").contains(&format!("- alertname: {alert}\n")), "{alert}");
        }
    }
}

#[test]
fn every_query_of_the_dashboard_and_the_alerts_works_on_a_loaded_gateway() {
    let Some(rig) = rig_for("prometheus") else { return };
    Busy::watch(&rig, ODD_POOL, |Busy { gateway, .. }| {
        let scrape =
            read("prometheus.yml").replace("15s", "1s").replace("127.0.0.1:9868", &gateway.admin.to_string());
        let folder = folder_with(&[("prometheus.yml", &scrape), ("alerts.yml", &read("alerts.yml"))]);
        let arguments =
            ["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--web.listen-address", PROMETHEUS];
        let prometheus = Process::start("Prometheus", Command::new("prometheus").args(arguments), folder);
        prometheus.wait_for_log("ready to receive");

        let dashboard: Value = serde_json::from_str(&read("dashboard.json")).unwrap();
        let targets =
            dashboard["panels"].as_array().unwrap().iter().filter_map(|panel| panel["targets"].as_array());
        let expressions: Vec<_> = targets.flatten().map(|target| target["expr"].as_str().unwrap()).collect();
        assert!(expressions.len() > 30);
        for expression in expressions {
            let expression = expression.replace("$instance", ".*").replace("$__rate_interval", "1m");
            wait_until(format_args!("{expression} gives a number"), || {
                query(&expression).iter().any(|series| series["value"][1] != "NaN")
            });
        }

        // A rule over a misspelt name would be sound, and never fire.
        let groups = curl(&[&format!("{PROMETHEUS}/api/v1/rules")])["data"]["groups"].take();
        let names = Regex::new(r"dgw_\w+").unwrap();
        for rule in groups[0]["rules"].as_array().unwrap() {
            let expression = rule["query"].as_str().unwrap();
            query(expression);
            for name in names.find_iter(expression) {
                assert!(!query(name.as_str()).is_empty(), "{expression}");
            }
        }
        wait_until("an alert is on its way", || !query("ALERTS").is_empty());
        let alerts = query("ALERTS")
            .into_iter()
            .map(|mut alert| ["alertname", "pool"].map(|label| alert["metric"][label].take()));
        assert!(alerts.into_iter().any(|alert| alert == ["DgwPoolDown", ODD_POOL]));

        let (metrics, manual) =
            (gateway.get("/metrics").1, fs::read_to_string(top().join("docs/monitoring.md")).unwrap());
        gateway.files.write("metrics", &metrics);
        let scraped = fs::File::open(gateway.files.path("metrics")).unwrap();
        assert_eq!(output_of(Command::new("promtool").args(["check", "metrics"]).stdin(scraped)), "");
        for name in metrics.lines().filter_map(|line| line.strip_prefix("# TYPE dgw_")?.split(' ').next()) {
            assert!(manual.contains(&format!("`{name}`")), "docs/monitoring.md lacks {name}");
        }
    });
}
