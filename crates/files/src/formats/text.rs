//! Text files as editors, spreadsheets and programs save them.

use std::borrow::Cow;
use std::path::Path;

use crate::input::unreadable;
use crate::prelude::*;

/// For text with zero bytes.
pub(super) const NO_MARK: &str = "Text in UTF-16 must begin with a byte-order mark";

/// Decodes UTF-8, or what a byte-order mark names. All line ends become `\n`.
pub(super) fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let text = encoding_rs::UTF_8.decode(bytes).0;
    // DOS ends a file with Ctrl-Z, and tapes pad it.
    match text.contains('\r') || text.ends_with(['\u{1a}', '\0']) {
        true => text.trim_end_matches(['\u{1a}', '\0']).replace("\r\n", "\n").replace('\r', "\n").into(),
        false => text,
    }
}

/// Adds the cause to a fault that shows bytes which could not be decoded.
pub(super) fn explained(fault: String) -> String {
    if fault.contains(char::REPLACEMENT_CHARACTER) { fault + ". It is not UTF-8; save it as that" } else { fault }
}

/// A config. Only its comments may be in another encoding, since the rest may name files.
pub fn read_text(path: &Path) -> Result<String> {
    let (name, bytes) = (path.display(), std::fs::read(path).map_err(|cause| unreadable(path, cause))?);
    let text = decode(&bytes);
    require!(!text.contains('\0'), "{name} is not text. {NO_MARK}.");
    for (number, line) in (1..).zip(text.lines()) {
        let is_comment = |at: usize| line[..at].matches(['"', '\'']).count().is_multiple_of(2);
        let end = line.match_indices('#').map(|(at, _)| at).find(|&at| is_comment(at)).unwrap_or(line.len());
        let is_utf8 = !line[..end].contains(char::REPLACEMENT_CHARACTER);
        require!(is_utf8, "{name}, line {number} is not UTF-8; save the file as that.");
    }
    Ok(text.into())
}
