//! `cargo install --git`, as a user would run it, from a repository that has the working tree's files.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::shell::{cargo, output, root, run};

/// Returns the installed program.
pub fn from_git() -> Result<PathBuf> {
    let home = root().join("target/installed");
    if home.exists() {
        fs::remove_dir_all(&home)?;
    }
    let source = home.join("source");
    let mut list = Command::new("git");
    list.args(["ls-files", "--cached", "--others", "--exclude-standard"]).current_dir(root());
    for name in output(&mut list)?.lines().filter(|name| root().join(name).exists()) {
        fs::create_dir_all(source.join(name).with_file_name(""))?;
        fs::copy(root().join(name), source.join(name))?;
    }
    // The same files make the same commit, which cargo need not build again.
    for arguments in [
        "init --quiet --initial-branch main",
        "add .",
        "-c user.name=dgw -c user.email=dgw@example.org commit --quiet --no-gpg-sign -m dgw",
    ] {
        let date = ["GIT_AUTHOR_DATE", "GIT_COMMITTER_DATE"].map(|name| (name, "2026-01-01T00:00:00Z"));
        run(Command::new("git").args(arguments.split(' ')).envs(date).current_dir(&source))?;
    }
    // A debug build can use the dependencies that the tests have built.
    run(cargo()
        .args([
            "install",
            "--locked",
            "--debug",
            "--git",
            &format!("file://{}", source.display()),
            "dgw",
            "--root",
        ])
        .arg(&home)
        .args(["--target-dir", "target", "--config", "profile.dev.package.dgw.opt-level=0"]))?;
    Ok(home.join("bin/dgw"))
}
