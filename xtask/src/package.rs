//! The Debian package. Its own files are in `xtask/package`.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::apt;
use crate::shell::{cargo, output, root, run};

const DOCS: &str = "usr/share/doc/dgw";
/// Where each shell looks for completions.
const SHELLS: [(&str, &str); 3] = [
    ("bash", "usr/share/bash-completion/completions/dgw"),
    ("zsh", "usr/share/zsh/vendor-completions/_dgw"),
    ("fish", "usr/share/fish/vendor_completions.d/dgw.fish"),
];

/// The tree that becomes the package.
struct Stage(PathBuf);

impl Stage {
    fn put(&self, name: &str, content: impl AsRef<[u8]>) -> Result<PathBuf> {
        let path = self.0.join(name);
        fs::create_dir_all(path.parent().context("it has no folder")?)?;
        fs::write(&path, &content)?;
        let is_program = [&b"#!"[..], b"\x7fELF"].iter().any(|start| content.as_ref().starts_with(start));
        fs::set_permissions(&path, Permissions::from_mode(if is_program { 0o755 } else { 0o644 }))?;
        Ok(path)
    }

    fn copy(&self, from: impl AsRef<Path>, name: &str) -> Result<PathBuf> {
        let from = root().join(from);
        self.put(name, fs::read(&from).with_context(|| from.display().to_string())?)
    }

    fn compressed(&self, name: &str, text: String) -> Result<()> {
        run(Command::new("gzip").arg("-9n").arg(self.put(name, text + "\n")?))
    }

    fn tool(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.0);
        command
    }
}

/// Packs a release build.
pub fn release() -> Result<()> {
    run(cargo().args(["build", "--release", "--locked", "--target-dir", "target"]))?;
    let package = build(&root().join("target/release/dgw"), &root().join("target/package"), "xz")?;
    println!("{}", package.display());
    Ok(())
}

/// Packs `program` in `folder`, which is emptied first, and returns the package's path.
pub fn build(program: &Path, folder: &Path, compressor: &str) -> Result<PathBuf> {
    apt::install(&["dpkg-dev", "binutils", "git"])?;
    if folder.exists() {
        fs::remove_dir_all(folder)?;
    }
    let (stage, version) = (Stage(folder.join("debian/dgw")), env!("CARGO_PKG_VERSION"));
    let program = stage.copy(program, "usr/bin/dgw")?;
    run(Command::new("strip").args(["--remove-section=.comment", "--remove-section=.note"]).arg(&program))?;
    for (name, to) in [
        ("dgw.service", "lib/systemd/system"),
        ("dgw.toml", "etc/dgw"),
        ("locations.csv", "etc/dgw"),
        ("conffiles", "DEBIAN"),
        ("postinst", "DEBIAN"),
        ("prerm", "DEBIAN"),
        ("postrm", "DEBIAN"),
    ] {
        stage.copy(format!("xtask/package/{name}"), &format!("{to}/{name}"))?;
    }
    for (shell, path) in SHELLS {
        stage.put(path, output(Command::new(&program).args(["completions", shell]))? + "\n")?;
    }
    stage.compressed("usr/share/man/man1/dgw.1", output(Command::new(&program).arg("manual"))?)?;
    add_manual(&stage, version)?;

    let sums = output(stage.tool("find").args(["usr", "lib", "-type", "f", "-exec", "md5sum", "{}", "+"]))?;
    stage.put("DEBIAN/md5sums", sums + "\n")?;
    fs::write(folder.join("debian/control"), "")?;
    let libraries = output(Command::new("dpkg-shlibdeps").arg("-O").arg(&program).current_dir(folder))?;
    let architecture = output(Command::new("dpkg").arg("--print-architecture"))?;
    let size = output(stage.tool("du").args(["-sk", "--apparent-size"]))?;
    let fields = [
        ("@VERSION@", version),
        ("@ARCHITECTURE@", &architecture),
        ("@LIBRARIES@", libraries.trim_start_matches("shlibs:Depends=")),
        ("@SIZE@", size.trim_end_matches(['.', '\t'])),
    ];
    let control = include_str!("../package/control").to_owned();
    stage.put(
        "DEBIAN/control",
        fields.iter().fold(control, |text, (mark, value)| text.replace(mark, value)),
    )?;
    run(stage.tool("find").args(["-type", "d", "-exec", "chmod", "755", "{}", "+"]))?;

    let package = folder.join(format!("dgw_{version}_{architecture}.deb"));
    output(
        Command::new("dpkg-deb")
            .args(["--root-owner-group", "-Z", compressor, "--build"])
            .args([&stage.0, &package]),
    )?;
    fs::remove_dir_all(folder.join("debian"))?;
    Ok(package)
}

/// The pages keep their places, so that their links hold.
fn add_manual(stage: &Stage, version: &str) -> Result<()> {
    let list = |arguments: &[&str]| output(Command::new("git").args(arguments).current_dir(root()));
    for name in list(&["ls-files", "README.md", "docs", "config", "*/openapi.json"])?.lines() {
        stage.copy(name, &format!("{DOCS}/{name}"))?;
    }
    let crates = output(cargo().args([
        "tree",
        "--locked",
        "--edges",
        "normal,no-proc-macro",
        "--prefix",
        "none",
        "--format",
        "{p}: {l}",
    ]))?;
    let mut crates: Vec<_> =
        crates.lines().filter(|line| !line.contains(" (/") && !line.ends_with("(*)")).collect();
    crates.sort_unstable();
    crates.dedup();
    let (terms, mit) = (include_str!("../package/copyright"), include_str!("../../LICENSE-MIT"));
    stage.put(&format!("{DOCS}/copyright"), format!("{terms}\n{}\n\n{mit}", crates.join("\n")))?;
    let (date, maintainer) = (list(&["log", "-1", "--format=%cD"])?, "The dgw authors <dgw@example.org>");
    let entry = format!(
        "dgw ({version}) stable; urgency=medium\n\n  * Release {version}.\n\n -- {maintainer}  {date}"
    );
    stage.compressed(&format!("{DOCS}/changelog"), entry)
}
