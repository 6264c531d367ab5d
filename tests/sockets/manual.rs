//! The manual's examples and links.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use dgw::config::Config;
use dgw::lab::Namespace;
use regex::Regex;

use crate::outcome;
use crate::support::gateway::{Files, Gateway, PROGRAM};
use crate::support::{has_root, top};

/// These build or change the machine. `tests/package` does what they do.
const NOT_RUN: [&str; 5] = ["cargo ", "sudo ", "podman ", "dgw run ", "dgw demo"];

fn pages() -> Vec<(PathBuf, String)> {
    let paths = fs::read_dir(top().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.filter(|path| path.extension().is_some_and(|kind| kind == "md"));
    paths
        .chain([top().join("README.md")])
        .map(|path| (path.clone(), fs::read_to_string(path).unwrap()))
        .collect()
}

/// Each block's language and text.
fn blocks(page: &str) -> impl Iterator<Item = (&str, &str)> {
    page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap())
}

#[test]
fn each_configuration_is_valid() {
    let mut count = 0;
    for (path, page) in pages() {
        for (_, example) in blocks(&page).filter(|&(language, _)| language == "toml") {
            let node = if example.contains("[node]") {
                ""
            } else {
                "node = { host = 'dra', realm = 'example.org' }\n"
            };
            Config::parse(&format!("{node}{example}"), &path)
                .unwrap_or_else(|error| panic!("{error}\n{example}"));
            count += 1;
        }
    }
    assert!(count >= 10);
}

/// A page's commands run in order, beside a new gateway with the sample configuration. A `console` block's
/// output must be the real one, but for what is random.
#[test]
fn each_command_works() {
    if !has_root() {
        return;
    }
    let (random, mut count) = (Regex::new("0x[0-9a-f]+|;1;[0-9]+").unwrap(), 0);
    let path =
        format!("{}:{}", Path::new(PROGRAM).parent().unwrap().display(), std::env::var("PATH").unwrap());
    for (_, page) in pages().iter().filter(|(_, page)| page.contains("```sh") || page.contains("```console"))
    {
        Namespace::new().unwrap().enter().unwrap();
        let files = Files::new("", "");
        let sh = |script: &str| {
            let mut command = Command::new("sh");
            outcome(
                command
                    .args(["-c", script])
                    .env("PATH", &path)
                    .env("no_proxy", "*")
                    .current_dir(files.folder())
                    .output()
                    .unwrap(),
            )
        };
        sh(&format!(
            "mkdir config; cd '{}/config'; cp *.toml *.csv *.xml \"$OLDPWD/config\"",
            top().display()
        ));
        let sample = files.path("config/dgw.toml");
        let gateway = Gateway::launch(Files::new("", "").into(), None, |command| {
            *command = Command::new(PROGRAM);
            command.args(["run", "--log-format", "json", "--config"]).arg(sample);
        });
        for (language, text) in blocks(page) {
            let examples: Vec<_> = match language {
                "sh" => text.replace("\\\n", "").lines().map(|line| (line.to_owned(), None)).collect(),
                "console" => Vec::from_iter(
                    text[2..].split_once('\n').map(|(line, output)| (line.into(), Some(output))),
                ),
                _ => Vec::new(),
            };
            for (line, expected) in
                examples.iter().filter(|(line, _)| !NOT_RUN.iter().any(|start| line.starts_with(start)))
            {
                let (code, printed) = sh(&line.replace("dgw trace", "dgw trace --duration 0s"));
                let is_fine = code == 0 || code == 1 && line.starts_with("dgw doctor");
                assert!(is_fine && !printed.contains("\"error\""), "{line}\n{printed}");
                expected.inspect(|expected| {
                    assert_eq!(random.replace_all(&printed, ""), random.replace_all(expected, ""))
                });
                count += 1;
            }
        }
        assert_eq!(gateway.get("/readyz").0, 200);
    }
    assert!(count >= 20);
}

#[test]
fn each_link_leads_somewhere() {
    let anchor = |heading: &str| -> String {
        let kept = heading
            .trim_start_matches('#')
            .trim()
            .chars()
            .filter(|&c| c.is_alphanumeric() || " -_".contains(c));
        kept.collect::<String>().to_lowercase().replace(' ', "-")
    };
    let link = Regex::new(r"\]\(([^)#]*)#?([^)]*)\)").unwrap();
    for (path, page) in pages() {
        for (whole, [file, place]) in link.captures_iter(&page).map(|found| found.extract()) {
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let has_place = || {
                fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|line| line.starts_with('#') && anchor(line) == place)
            };
            assert!(target.exists() && (place.is_empty() || has_place()), "{}: {whole}", path.display());
        }
    }
}
