//! Text files as people save them.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use encoding_rs_io::DecodeReaderBytesBuilder;

/// A fault in a file that a user wrote.
#[derive(Debug, thiserror::Error)]
#[error("{}{}: {message}", .path.display(), .line.map(|line| format!(":{line}")).unwrap_or_default())]
pub struct FileError {
    pub path: PathBuf,
    pub line: Option<u64>,
    pub message: String,
}

impl FileError {
    pub fn new(path: &Path, line: impl Into<Option<u64>>, message: impl ToString) -> Self {
        Self { path: path.into(), line: line.into(), message: message.to_string() }
    }
}

/// Opens a file as UTF-8. UTF-16 is converted and a byte-order mark dropped; any other bytes pass
/// unchanged, so that the reader can name the line where they are not UTF-8.
pub fn open(path: &Path) -> io::Result<impl Read + use<>> {
    let mut file = File::open(path)?;
    let mut start = Vec::new();
    file.by_ref().take(2).read_to_end(&mut start)?;
    let unmarked = match start[..] {
        [1..0x80, 0] => Some(encoding_rs::UTF_16LE),
        [0, 1..0x80] => Some(encoding_rs::UTF_16BE),
        _ => None,
    };
    let bytes = io::Cursor::new(start).chain(file);
    Ok(DecodeReaderBytesBuilder::new().encoding(unmarked).utf8_passthru(true).strip_bom(true).build(bytes))
}
