//! Numbers as people and programs write them.

use crate::prelude::*;

/// A real number, also with Fortran's exponents: `1.0D-3`, and `1.0-100` where three digits crowd out the letter.
pub(super) fn parse_real(text: &str) -> Option<f64> {
    if let Ok(value) = text.parse() {
        return Some(value);
    }
    let bytes = text.as_bytes();
    match bytes {
        [.., b'0'..=b'9', b'+' | b'-', b'0'..=b'9', b'0'..=b'9', b'0'..=b'9']
            if text.contains('.') && !text.contains(['e', 'E', 'd', 'D']) =>
        {
            format!("{}e{}", &text[..text.len() - 4], &text[text.len() - 4..]).parse().ok()
        }
        _ => text.replace(['d', 'D'], "e").parse().ok(),
    }
}

/// A real or complex number, and whether it was written as complex: `2`, `0.5+2i`, `(1e-3-2j)`, `1 + 2i`, `-i`.
pub fn parse_number(text: &str) -> Option<(c64, bool)> {
    let text = text.trim();
    if let Some(value) = parse_real(text) {
        return Some((value.into(), false));
    }
    let text = text.strip_prefix('(').and_then(|inner| inner.strip_suffix(')')).unwrap_or(text).trim();
    let body = text.strip_suffix("im").or(text.strip_suffix(['i', 'j', 'I', 'J']))?.trim_end_matches('*');
    let starts_part =
        |&(at, sign): &(usize, char)| matches!(sign, '+' | '-') && !body[..at].ends_with(['e', 'E', 'd', 'D']);
    let (re, im) = body.split_at(body.char_indices().rfind(starts_part).map_or(0, |(at, _)| at));
    let (sign, size) = (if im.starts_with('-') { -1.0 } else { 1.0 }, im.strip_prefix(['+', '-']).unwrap_or(im).trim());
    let size = if size.is_empty() && !im.is_empty() { 1.0 } else { parse_real(size)? };
    // NumPy once wrote 1+-2j.
    let re = re.strip_suffix('+').unwrap_or(re).trim();
    Some((c64::new(if re.is_empty() { 0.0 } else { parse_real(re)? }, sign * size), true))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings() {
        let cases = [
            ("1.0D-3", 1e-3, 0.0),
            ("1.5-100", 1.5e-100, 0.0),
            ("(1e-3-2e+2j)", 1e-3, -200.0),
            ("1 + 2i", 1.0, 2.0),
            ("-i", 0.0, -1.0),
            ("2.j", 0.0, 2.0),
        ];
        for (text, re, im) in cases {
            assert_eq!(parse_number(text).map(|parsed| parsed.0), Some(c64::new(re, im)), "{text}");
        }
        for text in ["", "i", "1 2", "1+2", "1 2i", "2024-100", "1e", "(1", "phi"] {
            assert_eq!(parse_number(text), None, "{text}");
        }
    }
}
