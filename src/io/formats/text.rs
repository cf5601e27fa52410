//! Text files as editors, spreadsheets and programs save them, and tables of numbers in them.

use std::path::Path;

use super::number::parse_number;
use crate::io::input::unreadable;
use crate::{Result, c64};

/// Decodes by the byte-order mark, or as UTF-16 if every other byte is zero, or as UTF-8, or else as
/// Windows-1252. All line ends become `\n`.
pub(super) fn decode(bytes: &[u8]) -> String {
    let encoding = match bytes {
        [1..=127, 0, _, 0, ..] => encoding_rs::UTF_16LE,
        [0, 1..=127, 0, ..] => encoding_rs::UTF_16BE,
        _ if std::str::from_utf8(bytes).is_ok() => encoding_rs::UTF_8,
        _ => encoding_rs::WINDOWS_1252,
    };
    let text = encoding.decode(bytes).0;
    let text = text.trim_start_matches('\u{feff}').trim_end_matches(['\u{1a}', '\0']);
    if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text.into() }
}

pub(crate) fn read_text(path: &Path) -> Result<String> {
    std::fs::read(path).map(|bytes| decode(&bytes)).map_err(|cause| unreadable(path, cause))
}

/// Numbers by rows.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Table {
    pub values: Vec<c64>,
    pub cols: usize,
    pub complex: bool,
}

/// A fault in a text, to follow the file's name.
pub(super) type Fault = String;

/// A line without its comment and its ornaments.
fn clean(line: &str) -> String {
    let comment = line.match_indices(['#', '!', '%', '/']).find(|&(at, mark)| {
        let starts_word = line[..at].chars().next_back().is_none_or(char::is_whitespace);
        // A spreadsheet's #N/A or #DIV/0! is a value, not a comment.
        let fault =
            ["#N/A", "#DIV/", "#VALUE!", "#REF!", "#NUM!", "#NAME?"].iter().any(|fault| line[at..].starts_with(fault));
        starts_word
            && !fault
            && (matches!(mark, "#" | "!")
                || line[at..].starts_with("//")
                || (mark == "%" && line[..at].trim().is_empty()))
    });
    let plain = |mark| match mark {
        '\u{2212}' => Some('-'),
        '\u{a0}' | '\u{202f}' => Some(' '),
        '[' | ']' | '\u{feff}' | '\u{200b}' => None,
        _ => Some(mark),
    };
    let line: String = line[..comment.map_or(line.len(), |(at, _)| at)].chars().filter_map(plain).collect();
    // Fortran and C++ write a complex number as (re,im).
    let pair = |(number, part): (usize, &str)| {
        let (inside, rest) = part.split_once(')').filter(|_| number > 0)?;
        let (re, im) = inside.split_once(',').filter(|_| !inside.contains(['i', 'j']))?;
        Some(format!("{}{}{}j {rest}", re.trim(), if im.trim().starts_with(['-', '+']) { "" } else { "+" }, im.trim()))
    };
    if !line.contains('(') {
        return line;
    }
    line.split('(')
        .enumerate()
        .map(|part| pair(part).unwrap_or_else(|| format!("{}{}", if part.0 > 0 { "(" } else { "" }, part.1)))
        .collect()
}

/// Whether a line before the numbers is a title or a header, rather than a damaged row.
fn is_heading(line: &str) -> bool {
    if line.starts_with([',', ';', '\t'])
        && line[1..].starts_with('0')
        && line[2..].chars().all(|mark| mark.is_ascii_digit() || line.starts_with(mark))
    {
        return line.len() == 2 || line[3..].starts_with('1');
    }
    let first = line
        .split([',', ';', '\t', ' '])
        .map(|word| word.trim_matches(['"', '\'']))
        .find(|word| !word.is_empty())
        .unwrap_or("");
    let missing = ["na", "n/a", "null", "none"].contains(&first.to_lowercase().as_str()) || first.starts_with('#');
    let numeric = !first.starts_with(char::is_alphabetic) && first.contains(char::is_numeric);
    let among_data =
        line.split([',', ';', '\t']).skip(1).any(|field| field.contains('.') && parse_number(field).is_some());
    !(missing || numeric || among_data || parse_number(first).is_some())
}

/// Splits at white space, but keeps `1 + 2i` and `1. +2.j` whole.
fn words(line: &str) -> Vec<String> {
    let mut fields: Vec<String> = Vec::new();
    for word in line.split_whitespace().map(|word| word.trim_matches('"')) {
        let imaginary = |word: &str| word.trim_end_matches(')').ends_with(['i', 'j']);
        let tail = word.starts_with(['+', '-'])
            && imaginary(word)
            && parse_number(word.trim_end_matches(')')).is_some_and(|(z, _)| z.re == 0.0);
        let lone = tail && word[1..].match_indices(['+', '-']).all(|(at, _)| word[..=at].ends_with(['e', 'E']));
        match fields.last_mut() {
            Some(last) if matches!(word, "+" | "-") || last.ends_with(['+', '-']) || (lone && !imaginary(last)) => {
                last.push_str(word)
            }
            _ => fields.push(word.into()),
        }
    }
    fields
}

fn split(lines: &[(usize, String)], delimiter: Option<u8>) -> Vec<Vec<String>> {
    let Some(delimiter) = delimiter else {
        return lines.iter().map(|(_, line)| words(line)).collect();
    };
    let joined: String = lines.iter().flat_map(|(_, line)| [line.trim_matches(' '), "\n"]).collect();
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .trim(csv::Trim::All)
        .from_reader(joined.as_bytes());
    let fields = |record: csv::StringRecord| {
        let mut fields: Vec<String> = record.iter().map(|field| field.trim_matches('"').into()).collect();
        while fields.last().is_some_and(String::is_empty) {
            fields.pop();
        }
        fields
    };
    reader.records().map_while(|record| record.ok().map(fields)).collect()
}

/// The delimiter; nothing stands for white space.
fn delimiter(
    lines: &[(usize, String)],
    header: Option<&str>,
    integers: bool,
) -> std::result::Result<Option<u8>, Fault> {
    let trimmed = || lines.iter().map(|(_, line)| line.trim().trim_end_matches(';'));
    let spaced =
        |line: &str| line.contains(' ') && !line.contains(", ") && !line.contains(" ,") && words(line).len() > 1;
    if trimmed().any(|line| line.contains(';')) {
        return Ok(Some(b';'));
    } else if !trimmed().any(|line| line.contains(',')) {
        // Equally many tabs on each line, but with gaps in different places, are a table with empty cells.
        let gaps =
            |(_, line): &(usize, String)| line.split('\t').map(|field| field.trim().is_empty()).collect::<Vec<_>>();
        let first = lines.first().map(gaps).unwrap_or_default();
        let holed = lines.iter().map(gaps).all(|gaps| gaps.len() == first.len())
            && lines.iter().map(gaps).any(|gaps| gaps != first);
        return Ok(holed.then_some(b'\t'));
    } else if trimmed().any(|line| line.contains('\t') && !line.contains(",\t")) || trimmed().all(spaced) {
        return Ok(None);
    }
    // 1,5 on every line is two columns of integers, or one with decimal commas.
    let digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let fraction = |line: &'_ str| -> Option<bool> {
        let (whole, fraction) = line.split_once(',').unwrap_or((line, "1"));
        let fraction = fraction.split(['e', 'E', 'D']).next()?;
        (digits(whole.trim_start_matches(['-', '+'])) && digits(fraction))
            .then(|| fraction.len() > 1 && fraction.starts_with('0'))
    };
    match trimmed().map(fraction).collect::<Option<Vec<bool>>>() {
        _ if integers || header.is_some_and(|header| header.trim_end_matches(',').contains(',')) => Ok(Some(b',')),
        None => Ok(Some(b',')),
        Some(leading_zeros) if leading_zeros.contains(&true) => Ok(None),
        Some(_) => {
            let (number, line) = lines.iter().find(|(_, line)| line.contains(',')).expect("some line has a comma");
            Err(format!(
                "line {number}: \"{}\" may be two numbers, or one with a decimal comma. Write decimal points, or a space after each separating comma",
                line.trim()
            ))
        }
    }
}

/// Commas left within fields are decimal commas, unless they may group thousands.
fn check_commas(
    rows: &[Vec<String>],
    lines: &[(usize, String)],
    delimiter: Option<u8>,
) -> std::result::Result<(), Fault> {
    let fields = || rows.iter().zip(lines).flat_map(|(row, (number, _))| row.iter().map(move |field| (number, field)));
    let Some((number, field)) = fields().find(|(_, field)| field.contains(',')) else { return Ok(()) };
    let grouped = |field: &str| {
        field
            .trim_start_matches('-')
            .split_once(',')
            .is_none_or(|(whole, rest)| rest.len() == 3 && (1..=3).contains(&whole.len()) && !whole.starts_with('0'))
    };
    if fields().any(|(_, field)| field.contains('.'))
        || (delimiter != Some(b';') && fields().all(|(_, field)| grouped(field)))
    {
        return Err(format!(
            "line {number}: the comma in \"{field}\" may mark decimals or thousands. Write decimal points, and no thousands separators"
        ));
    }
    Ok(())
}

/// Reads a table. With `integers`, no comma is a decimal comma.
pub(super) fn parse_table(text: &str, integers: bool) -> std::result::Result<Table, Fault> {
    if text.contains('\0') {
        return Err("it is not text, nor a .npy, HDF5, MATLAB v7.3 or Matrix Market file".into());
    }
    let blank = |line: &str| line.chars().all(|mark| mark.is_whitespace() || matches!(mark, ',' | ';' | '"'));
    let mut lines: Vec<(usize, String)> = (1..).zip(text.lines().map(clean)).filter(|(_, line)| !blank(line)).collect();
    let headings = lines.iter().take_while(|(_, line)| is_heading(line)).count();
    let header = lines.drain(..headings).next_back().map(|(_, line)| line);
    let delimiter = delimiter(&lines, header.as_deref(), integers)?;
    if delimiter != Some(b';') {
        lines.iter_mut().for_each(|(_, line)| line.truncate(line.trim_end().trim_end_matches(';').len()));
    }
    let mut rows = split(&lines, delimiter);
    if rows.len() != lines.len() {
        return Err("a quotation mark is not closed".into());
    }
    check_commas(&rows, &lines, delimiter)?;
    // pandas and R put row numbers under an empty heading.
    let numbered =
        |first: usize| rows.iter().zip(first..).all(|(row, number)| row.len() > 1 && row[0] == number.to_string());
    if header.is_some_and(|header| header.trim_start_matches('"').starts_with([',', ';', '\t']))
        && (numbered(0) || numbered(1))
    {
        rows.iter_mut().for_each(|row| drop(row.remove(0)));
    }

    let mut table = Table { cols: rows.first().ok_or("it holds no numbers")?.len(), ..Table::default() };
    for (row, (number, _)) in rows.iter().zip(&lines) {
        for field in row {
            let parsed = if field.contains(',') { parse_number(&field.replace(',', ".")) } else { parse_number(field) };
            let (value, complex) = parsed.ok_or_else(|| match field.is_empty() {
                true => format!("line {number} has an empty cell"),
                false => format!("line {number}: \"{}\" is not a number", field.chars().take(40).collect::<String>()),
            })?;
            table.values.push(value);
            table.complex |= complex;
        }
        if row.len() != table.cols || row.is_empty() {
            return Err(format!("line {number} has {} numbers, but line {} has {}", row.len(), lines[0].0, table.cols));
        }
    }
    Ok(table)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::io::formats::tests::config())]

        #[test]
        fn noise_gives_a_whole_table_or_a_fault(text in "([-+0-9.,;\t \n\"()eDij#%−é\\[]|1,5|\n,0|#N/A){0,40}", integers: bool) {
            if let Ok(table) = parse_table(&decode(text.as_bytes()), integers) {
                prop_assert!(table.cols > 0 && !table.values.is_empty() && table.values.len() % table.cols == 0);
            }
        }

        #[test]
        fn any_bytes_decode_to_unix_lines(bytes: Vec<u8>) {
            let text = decode(&bytes);
            prop_assert!(!text.contains('\r'));
            let _ = parse_table(&text, false);
        }

        #[test]
        fn written_numbers_come_back(values: Vec<[(f64, f64); 3]>, delimiter in "[,;\t ]", complex: bool) {
            prop_assume!(!values.is_empty());
            let number = |&(re, im): &(f64, f64)| if complex { format!("{re:e}{im:+e}j") } else { format!("{re:e}") };
            let text: String = values.iter().map(|row| row.iter().map(number).collect::<Vec<_>>().join(&delimiter) + "\n").collect();
            let values = values.iter().flatten().map(|&(re, im)| c64::new(re, if complex { im } else { 0.0 })).collect();
            prop_assert_eq!(parse_table(&text, false), Ok(Table { values, cols: 3, complex }));
        }
    }
}
