//! `dgw import` and `dgw export`. They use the store itself, so no gateway need be running.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use serde_json::json;

use super::ConfigPath;
use crate::config::{self, Charset, Config};
use crate::store::{self, Imported, Store};
use crate::table::{Reading, guard};

#[derive(Args)]
pub struct Import {
    file: PathBuf,
    #[command(flatten)]
    path: ConfigPath,
    /// Only say what would change
    #[arg(long)]
    pub dry_run: bool,
    /// Of a file that is not Unicode, like windows-1251
    #[arg(long)]
    encoding: Option<Charset>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub struct Export {
    /// Where to write [default: standard output]
    file: Option<PathBuf>,
    #[command(flatten)]
    path: ConfigPath,
    /// Only this pool's rows
    #[arg(long)]
    pool: Option<String>,
    /// Write JSON Lines, and not CSV
    #[arg(long)]
    json: bool,
}

pub fn store_of(config: &Config) -> Result<&config::Store> {
    config
        .store
        .as_ref()
        .context("the configuration has no store: add a line with [store], and restart the gateway")
}

/// Who asks, for the store's history.
pub fn by_user(action: &str) -> String {
    let user = nix::unistd::User::from_uid(nix::unistd::getuid()).ok().flatten();
    format!("{action}, by {}", user.map_or("an unnamed user".into(), |user| user.name))
}

pub fn import(options: &Import, out: &mut impl Write) -> Result<ExitCode> {
    let summary = |&Imported { rows, added, moved, unchanged, dry_run, .. }: &Imported| {
        format!(
            "{rows} rows: {added} {}added, {moved} moved, {unchanged} unchanged",
            if dry_run { "would be " } else { "" }
        )
    };
    let work = |store: &mut Store, config: &Config, path: &Path, reading: Reading, source: &str| {
        store.import(config, path, reading, options.dry_run, source)
    };
    options.run("dgw import", work, summary, out)
}

impl Import {
    /// Does `work` on the file while a bar shows its progress, and prints what came of it.
    pub fn run<T: Serialize + Send>(
        &self,
        command: &str,
        work: impl FnOnce(&mut Store, &Config, &Path, Reading, &str) -> Result<T, store::Error> + Send,
        summary: impl FnOnce(&T) -> String,
        out: &mut impl Write,
    ) -> Result<ExitCode> {
        let config = Config::load(&self.path.config)?;
        let len = self.file.metadata().with_context(|| self.file.display().to_string())?.len();
        let (mut store, progress) = (Store::open(store_of(&config)?)?, AtomicU64::new(0));
        let source = by_user(&format!("{command} of {}", self.file.display()));
        let reading = Reading { encoding: self.encoding.map(|charset| charset.0), progress: Some(&progress) };

        // It shows only on a terminal.
        let bar = ProgressBar::new(len).with_style(ProgressStyle::with_template(
            "{spinner} {msg:8} {wide_bar} {bytes}/{total_bytes} {elapsed}",
        )?);
        let outcome = std::thread::scope(|scope| {
            let import = scope.spawn(|| {
                crate::sys::yield_to_routing();
                work(&mut store, &config, &self.file, reading, &source)
            });
            while !import.is_finished() {
                bar.set_position(progress.load(Relaxed));
                bar.set_message(if bar.position() < len { "reading" } else { "storing" });
                std::thread::sleep(Duration::from_millis(20));
            }
            import.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        });
        bar.finish_and_clear();

        let imported = match outcome {
            Err(store::Error::File(fault)) => {
                eprintln!("error: {fault}\nNothing was imported.");
                return Ok(ExitCode::FAILURE);
            }
            outcome => outcome?,
        };
        match (self.json, self.dry_run) {
            (true, _) => writeln!(out, "{:#}", json!(imported))?,
            (_, true) => writeln!(out, "{}. Nothing was imported.", summary(&imported))?,
            (_, false) => writeln!(out, "{}", summary(&imported))?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

pub fn export(options: &Export, out: &mut impl Write) -> Result<ExitCode> {
    let config = Config::load(&options.path.config)?;
    let mut store = Store::open_existing(store_of(&config)?)?;
    let mut file = options
        .file
        .as_ref()
        .map(|path| File::create(path).with_context(|| path.display().to_string()))
        .transpose()?;
    let mut out = BufWriter::new(file.as_mut().map_or(out as &mut dyn Write, |file| file));
    let mut each = |visit: &mut dyn FnMut(&str, &str) -> io::Result<()>| match store
        .as_mut()
        .map(|store| store.export(options.pool.as_deref(), visit))
    {
        Some(Err(store::Error::Local(error))) => Err(anyhow::Error::from(error)),
        outcome => Ok(outcome.transpose()?),
    };
    if options.json {
        each(&mut |identity, pool| writeln!(out, "{}", json!({ "identity": identity, "pool": pool })))?;
    } else {
        // A spreadsheet that divides at semicolons must not find a formula after one either.
        let cell = |text: &str| match guard(text) {
            cell if cell.contains([',', ';', '"', '|']) => format!("\"{}\"", cell.replace('"', "\"\"")),
            cell => cell.into(),
        };
        writeln!(out, "identity,pool")?;
        each(&mut |identity, pool| writeln!(out, "{},{}", cell(identity), cell(pool)))?;
    }
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}
