//! `dgw decode`

use std::io::{self, Read, Write};
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;

use crate::wire::{Message, mask, message_len};
use crate::{capture, text};

#[derive(Args)]
pub struct Options {
    /// Hexadecimal; or a file of that, of raw messages, or a pcap or pcapng [default: standard input]
    #[arg(value_name = "HEX|FILE")]
    input: Vec<String>,
    #[command(flatten)]
    keys: Keys,
}

#[derive(Args)]
pub struct Keys {
    /// Print authentication vectors and passwords, which are otherwise masked
    #[arg(long)]
    show_keys: bool,
}

impl Keys {
    pub fn describe(&self, message: &Message) -> String {
        if self.show_keys { message.to_string() } else { Message::known(&mask::masked(message)).to_string() }
    }
}

pub fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode> {
    let stream = match &options.input[..] {
        [] => of_file(io::stdin())?,
        [dash] if dash == "-" => of_file(io::stdin())?,
        [path] if Path::new(path).exists() || path.contains(['.', '/']) && !path.contains('\n') => {
            std::fs::File::open(path).map_err(Into::into).and_then(of_file).with_context(|| path.clone())?
        }
        words => {
            capture::from_hex(&words.join(" ")).map_err(|cause| anyhow!("this is no file, and {cause}"))?
        }
    };
    ensure!(!stream.is_empty(), "there is no Diameter message in it");
    let mut rest = &stream[..];
    for message in Message::all(&stream) {
        write!(
            out,
            "{}{}",
            if rest.len() == stream.len() { "" } else { "\n" },
            options.keys.describe(&message)
        )?;
        rest = &rest[message.bytes().len()..];
    }
    let at = stream.len() - rest.len();
    let len = message_len(rest, usize::MAX).with_context(|| format!("at byte {at}"))?;
    let whole = len.map(|len| format!(" of {len}")).unwrap_or_default();
    ensure!(rest.is_empty(), "the message at byte {at} is cut short: it has {}{whole} bytes", rest.len());
    Ok(ExitCode::SUCCESS)
}

fn of_file(mut file: impl Read) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    if let Some(messages) = capture::from_capture(&bytes) {
        return Ok(messages.concat());
    } else if bytes.starts_with(&[1]) {
        return Ok(bytes);
    }
    let mut hex = String::new();
    text::as_utf8(&bytes[..], None)?
        .read_to_string(&mut hex)
        .ok()
        .context("this is not a capture, a message or hexadecimal")?;
    capture::from_hex(&hex).map_err(anyhow::Error::msg)
}
