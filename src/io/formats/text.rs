//! Text files as editors, spreadsheets and programs save them.

use std::path::Path;

use crate::Result;
use crate::io::input::unreadable;

/// Decodes by the byte-order mark, or as UTF-16 if every other byte is zero, or as UTF-8, or else as
/// Windows-1252. All line ends become `\n`.
pub(super) fn decode(bytes: Vec<u8>) -> String {
    let mut text = match bytes[..] {
        [1..=127, 0, _, 0, ..] => encoding_rs::UTF_16LE.decode(&bytes).0.into(),
        [0, 1..=127, 0, ..] => encoding_rs::UTF_16BE.decode(&bytes).0.into(),
        _ => {
            String::from_utf8(bytes).unwrap_or_else(|other| encoding_rs::WINDOWS_1252.decode(other.as_bytes()).0.into())
        }
    };
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    text.truncate(text.trim_end_matches(['\u{1a}', '\0']).len());
    if text.contains('\r') {
        text = text.replace("\r\n", "\n");
        text = text.replace('\r', "\n");
    }
    text
}

pub(crate) fn read_text(path: &Path) -> Result<String> {
    std::fs::read(path).map(decode).map_err(|cause| unreadable(path, cause))
}
