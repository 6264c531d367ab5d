//! Text files as people save them.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use encoding_rs::Encoding;
use encoding_rs_io::DecodeReaderBytesBuilder;
use tracing::warn;

pub const MAX_WHOLE: u64 = 64 << 20;
pub const READ_AS_WESTERN: &str =
    "this is not UTF-8, and is read as Windows-1252; set the encoding if that is wrong";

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

struct Counted<'a>(File, Option<&'a AtomicU64>);

impl Read for Counted<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.0.read(bytes).inspect(|&len| _ = self.1.map(|count| count.fetch_add(len as u64, Relaxed)))
    }
}

/// Opens a file as UTF-8. UTF-16 and a given `encoding` are converted, and a byte-order mark is dropped.
/// Any other bytes pass unchanged, so that the reader can name the line where they are not UTF-8.
pub fn open<'a>(
    path: &Path,
    encoding: Option<&'static Encoding>,
    progress: Option<&'a AtomicU64>,
) -> io::Result<impl Read + use<'a>> {
    as_utf8(Counted(File::open(path)?, progress), encoding)
}

/// What [`open`] does, for any source of bytes.
pub fn as_utf8<R: Read>(mut file: R, encoding: Option<&'static Encoding>) -> io::Result<impl Read + use<R>> {
    let mut start = Vec::new();
    file.by_ref().take(2).read_to_end(&mut start)?;
    let encoding = match start[..] {
        [1..0x80, 0] => Some(encoding_rs::UTF_16LE),
        [0, 1..0x80] => Some(encoding_rs::UTF_16BE),
        _ => encoding,
    };
    let mut decoder = DecodeReaderBytesBuilder::new();
    decoder.encoding(encoding).bom_override(true).utf8_passthru(true).strip_bom(true);
    Ok(decoder.build(io::Cursor::new(start).chain(file)))
}

/// All of a file that cannot be read in parts, up to a limit.
pub fn read_whole(file: impl Read) -> io::Result<Vec<u8>> {
    let (mut file, mut bytes) = (file.take(MAX_WHOLE), Vec::new());
    file.read_to_end(&mut bytes)?;
    match file.into_inner().read(&mut [0])? {
        0 => Ok(bytes),
        _ => Err(io::Error::new(
            io::ErrorKind::FileTooLarge,
            format!("it is longer than {} MiB", MAX_WHOLE >> 20),
        )),
    }
}

/// `bytes` as UTF-8, or else as Windows-1252 if they look like it. In Western text accented letters stand
/// alone or in pairs, and in other code pages whole words are not ASCII. Text that is partly UTF-8 is neither.
pub fn decode(bytes: &[u8]) -> Option<Cow<'_, str>> {
    let is_western = || {
        bytes.split(u8::is_ascii).all(|run| run.len() <= 2)
            && bytes.utf8_chunks().all(|chunk| chunk.valid().is_ascii())
    };
    let as_western = || is_western().then(|| encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0);
    str::from_utf8(bytes).ok().map(Cow::Borrowed).or_else(as_western)
}

/// A whole file as text. XML's declaration counts only for what is not UTF-8, since editors convert the
/// text and leave the declaration.
pub fn decode_file<'a>(path: &Path, bytes: &'a [u8]) -> Option<Cow<'a, str>> {
    if let Ok(text) = str::from_utf8(bytes) {
        return Some(text.into());
    }
    let declaration = regex::bytes::Regex::new(r#"^\s*<\?xml[^>]*\sencoding\s*=\s*["']([^"']+)"#).ok()?;
    match declaration.captures(bytes).and_then(|found| Encoding::for_label(&found[1])) {
        Some(declared) => {
            declared.output_encoding().decode_without_bom_handling_and_without_replacement(bytes)
        }
        None => decode(bytes).inspect(|_| warn!("{}: {READ_AS_WESTERN}", path.display())),
    }
}

/// A line of TOML without the spaces that text from a web page has, and that TOML does not know.
pub fn without_hard_spaces(line: &str) -> String {
    let line = line.trim_end_matches('\n');
    let (key, value) = line.split_at(line.find(['"', '\'']).unwrap_or(line.len()));
    key.replace('\u{a0}', " ") + value.trim_end_matches('\u{a0}') + "\n"
}
