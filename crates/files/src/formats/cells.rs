//! From the lines of a table to its cells: comments, titles, headings and delimiters.

use super::content::{Parsed, demand};
use super::number::parse_number;

/// What programs write for a value that is not there.
const MISSING: [&str; 4] = ["na", "n/a", "null", "none"];
/// What a spreadsheet writes for one that it cannot compute. It is no comment.
const FAULTS: [&str; 6] = ["#N/A", "#DIV/", "#VALUE!", "#REF!", "#NUM!", "#NAME?"];

pub(super) struct Cells {
    pub rows: Vec<Vec<String>>,
    /// The number of each row's line.
    pub lines: Vec<usize>,
    /// The cells of the line before the rows, and of the comment before them.
    pub headings: Vec<String>,
    pub comment: Vec<String>,
    /// Whether the first cell of each row is in quotation marks and the last is not, as R writes labels.
    pub first_is_quoted: bool,
}

/// Whether a cell is a word or a date, and not a number, nor one that is damaged or missing.
pub(super) fn is_text(cell: &str) -> bool {
    let is_word = cell.starts_with(|mark: char| mark.is_alphabetic() || mark == '_')
        || (cell.starts_with('#') && cell[1..].chars().all(|mark| mark.is_ascii_hexdigit()));
    let is_date = cell.starts_with(|mark: char| mark.is_ascii_digit())
        && (cell.contains(':')
            || cell.matches(['-', '/']).count() == 2
            || (cell.matches('.').count() == 2
                && cell.len() == 10
                && cell.find('.') == Some(2)
                && cell.rfind('.') == Some(5)));
    (is_word || is_date) && parse_number(cell).is_none() && !MISSING.contains(&cell.to_lowercase().as_str())
}

/// Whether a cell has letters, and is no number even with a decimal comma.
pub(super) fn has_words(cell: &str) -> bool {
    let is_number = |word: &str| word.is_empty() || parse_number(word).is_some();
    let is_list = || cell.split([',', ';', '\t', ' ']).all(is_number);
    cell.contains(char::is_alphabetic) && !is_number(&cell.replace(',', ".")) && !is_list()
}

/// What could not be decoded is a letter of a label, unless it stands in a number as a sign or a blank might.
fn with_letters(line: &str) -> String {
    let is_number = |word: &str| {
        let mut parts = word.split([char::REPLACEMENT_CHARACTER, ',', ';', '\t', ' ', '"']);
        word.contains(char::is_numeric) && parts.all(|part| part.is_empty() || parse_number(part).is_some())
    };
    let mend = |word: &str| if is_number(word) { word.into() } else { word.replace(char::REPLACEMENT_CHARACTER, "ʔ") };
    line.split_inclusive([',', ';', '\t', ' ']).map(mend).collect()
}

/// A line without its comment and its ornaments.
fn clean(line: &str) -> String {
    let comment = line.match_indices(['#', '!', '%', '/']).find(|&(at, mark)| {
        let starts_word = line[..at].chars().next_back().is_none_or(char::is_whitespace);
        let fault = FAULTS.iter().any(|fault| line[at..].starts_with(fault));
        // A label such as "site #3" begins its line, and delimited numbers follow.
        let is_in_label = || {
            line.starts_with(char::is_alphabetic)
                && !line[..at].contains(|mark: char| mark.is_ascii_digit() || ",;\t".contains(mark))
                && line[at..].rsplit_once([',', ';', '\t']).is_some_and(|(_, last)| parse_number(last).is_some())
        };
        let is_quoted = || line[..at].matches('"').count() % 2 == 1 && line[at..].contains('"');
        starts_word
            && !fault
            && !is_quoted()
            && !is_in_label()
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
    let line = if line.contains(char::REPLACEMENT_CHARACTER) { with_letters(&line) } else { line };
    // Fortran and C++ write a complex number as (re,im).
    let pair = |(number, part): (usize, &str)| {
        let (inside, rest) = part.split_once(')').filter(|_| number > 0)?;
        let (re, im) = inside.split_once(',').filter(|_| !inside.contains(['i', 'j']))?;
        Some(format!("{}{}{}j {rest}", re.trim(), if im.trim().starts_with(['-', '+']) { "" } else { "+" }, im.trim()))
    };
    if !line.contains('(') {
        return line;
    }
    let unchanged = |(number, text): (usize, &str)| format!("{}{text}", if number > 0 { "(" } else { "" });
    line.split('(').enumerate().map(|part| pair(part).unwrap_or_else(|| unchanged(part))).collect()
}

/// Whether a line before the numbers is a title or a header, rather than a damaged row.
fn is_heading(line: &str) -> bool {
    // pandas numbers the columns that have no names.
    if line.starts_with([',', ';', '\t'])
        && line[1..].starts_with('0')
        && line[2..].chars().all(|mark| mark.is_ascii_digit() || line.starts_with(mark))
    {
        return line.len() == 2 || line[3..].starts_with('1');
    }
    let mut words = line.split([',', ';', '\t', ' ']).map(|word| word.trim_matches(['"', '\'']));
    let first = words.find(|word| !word.is_empty()).unwrap_or("");
    let missing = MISSING.contains(&first.to_lowercase().as_str()) || first.starts_with('#');
    let numeric = !first.starts_with(char::is_alphabetic) && first.contains(char::is_numeric);
    let is_value = |field: &str| {
        (field.contains('.') && parse_number(field).is_some())
            || field.eq_ignore_ascii_case("n/a")
            || FAULTS.iter().any(|fault| field.starts_with(fault))
    };
    let among_data = line.split([',', ';', '\t']).skip(1).any(is_value);
    !(missing || numeric || among_data || parse_number(first).is_some())
}

/// Splits at white space, but keeps `1 + 2i`, `1. +2.j` and what is in quotation marks whole.
fn words(line: &str) -> Vec<String> {
    let mut fields: Vec<String> = Vec::new();
    let mut quoted = false;
    let is_gap = |mark: char| {
        quoted ^= mark == '"';
        mark.is_whitespace() && !quoted
    };
    // A whole row in quotation marks is still a row.
    let within_quotes = line.trim().strip_prefix('"').and_then(|line| line.strip_suffix('"'));
    let line = within_quotes.filter(|line| !line.contains('"') && !is_text(line)).unwrap_or(line);
    for word in line.split(is_gap).filter(|word| !word.is_empty()).map(|word| word.trim_matches('"')) {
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
    let mut settings = csv::ReaderBuilder::new();
    settings.has_headers(false).flexible(true).delimiter(delimiter).trim(csv::Trim::All);
    let mut reader = settings.from_reader(joined.as_bytes());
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
fn delimiter(lines: &[(usize, String)], header: Option<&str>, integers: bool) -> Parsed<Option<u8>> {
    let trimmed = || lines.iter().map(|(_, line)| line.trim().trim_end_matches(';'));
    let spaced = |line: &str| {
        // Beside text, 1,5 and 1.234,5 are still one number each, but 1,1.5 is two.
        let is_grouped = |word: &str| word.rfind('.').is_some_and(|at| word.find(',') == Some(at + 4));
        let has_list =
            |word: &String| word.contains(',') && parse_number(&word.replace(',', ".")).is_none() && !is_grouped(word);
        let words = words(line);
        line.contains(' ')
            && !line.contains(", ")
            && !line.contains(" ,")
            && words.len() > 1
            && !(line.split([',', ' ']).any(is_text) && words.iter().any(has_list))
    };
    let tabs = |line: &str| line.matches('\t').count();
    let is_tabbed = tabs(&lines[0].1) > 0
        && lines.iter().all(|(_, line)| tabs(line) == tabs(&lines[0].1) && !line.starts_with('\t'));
    if is_tabbed
        && trimmed().any(|line| line.split('\t').any(|cell| is_text(cell) || has_words(cell)))
        && !trimmed().all(|line| line.contains(",\t") || line.contains(";\t"))
    {
        // Text between tabs may hold blanks and commas.
        return Ok(Some(b'\t'));
    } else if trimmed().any(|line| line.contains(';')) {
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
fn check_commas(rows: &[Vec<String>], lines: &[(usize, String)], delimiter: Option<u8>) -> Parsed<()> {
    let all = || rows.iter().zip(lines).flat_map(|(row, (number, _))| row.iter().map(move |field| (number, field)));
    let fields = || all().filter(|(_, field)| !is_text(field) && !has_words(field));
    let Some((number, field)) = fields().find(|(_, field)| field.contains(',')) else { return Ok(()) };
    let grouped = |field: &str| {
        let parts = field.trim_start_matches('-').split_once(',');
        parts.is_none_or(|(whole, rest)| rest.len() == 3 && (1..=3).contains(&whole.len()) && !whole.starts_with('0'))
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

/// How many of a line's fields are numbers, if they lie between these marks, or else between blanks.
fn numbers_in(line: &str, delimiter: Option<char>) -> usize {
    let fields = delimiter.map_or_else(|| words(line), |mark| masked(line).split(mark).map(Into::into).collect());
    fields.iter().filter(|field| parse_number(&field.trim().trim_matches('"').replace(',', ".")).is_some()).count()
}

/// The line with a letter for each text in quotation marks, which may hold any delimiter.
fn masked(line: &str) -> String {
    let is_label = |number: usize, part| number % 2 == 1 && (is_text(part) || has_words(part));
    let parts = line.split('"').enumerate().map(|(number, part)| if is_label(number, part) { "t" } else { part });
    parts.collect::<Vec<_>>().join("\"")
}

/// Likewise for each label with a semicolon or a tab, unless that is a delimiter: all lines have it, and no header has another
/// in its place.
fn mask_strays(lines: &mut [(usize, String)], header: Option<&str>) {
    for mark in [';', '\t'] {
        let has_other = header.is_some_and(|header| {
            let count = |line: &str, other: char| masked(line).matches(other).count();
            let is_in_all = |other| lines.iter().all(|(_, line)| count(line, other) == count(header, other));
            !header.contains(mark) && [',', ';'].into_iter().any(|other| header.contains(other) && is_in_all(other))
        });
        let has_it = |line: &str| line.trim().trim_end_matches(';').contains(mark);
        let is_label = |field: &str| {
            !has_it(field) || (has_words(field) && !field.split(mark).all(|part| parse_number(part).is_some()))
        };
        let are_labels = lines
            .iter()
            .all(|(_, line)| !has_it(line) || line.split([',', if mark == ';' { ',' } else { ';' }]).all(is_label));
        if are_labels && (has_other || !lines.iter().all(|(_, line)| has_it(line))) {
            let marked = lines.iter_mut().filter(|(_, line)| has_it(line));
            marked.for_each(|(_, line)| *line = line.replace(mark, if mark == ';' { "t" } else { " " }));
        }
    }
}

/// The cells of a heading. One that stands over labels may be left empty, and a unit belongs to the name before it.
fn heading_cells(line: &str, delimiter: Option<u8>) -> Vec<String> {
    let delimiter =
        delimiter.filter(|&mark| line.contains(char::from(mark))).or(line.trim().contains(',').then_some(b','));
    let mut cells = split(&[(0, line.into())], delimiter).pop().unwrap_or_default();
    cells.retain(|cell| delimiter.is_some() || !cell.starts_with('('));
    cells
}

/// The headings of a table of this width. A line of units may follow them, and their last may be empty or have no column.
fn headings(headers: &[String], delimiter: Option<u8>, width: usize) -> Vec<String> {
    let cells = |line: &String| {
        let mut cells = heading_cells(line, delimiter);
        if delimiter
            .is_some_and(|mark| cells.len() > width || (cells.len() + 1 == width && line.ends_with(char::from(mark))))
        {
            cells.resize(width, String::new());
        }
        cells
    };
    let mut upward = headers.iter().rev().map(cells);
    let last = upward.next().unwrap_or_default();
    // Between blanks, a title may have as many words by chance.
    let is_delimited = |line: &String| delimiter.is_some_and(|mark| line.contains(char::from(mark)));
    let is_heading = |above: &Vec<String>| above.len() == width && is_delimited(&headers[headers.len() - 2]);
    let are_units = !last.iter().any(|cell| cell.eq_ignore_ascii_case("x"));
    upward.next().filter(|above| are_units && is_heading(above)).unwrap_or(last)
}

/// The lines with numbers, and the titles and headings before them.
fn data_lines(text: &str) -> (Vec<(usize, String)>, Vec<String>) {
    let blank = |line: &str| line.chars().all(|mark| mark.is_whitespace() || matches!(mark, ',' | ';' | '"'));
    let mut lines: Vec<(usize, String)> = (1..).zip(text.lines().map(clean)).filter(|(_, line)| !blank(line)).collect();
    let begins_with_word =
        |line: &str| line.trim_start_matches([' ', '\t', '"', '\'']).starts_with(char::is_alphabetic);
    // Where the last row begins with a label, so do the others, and only their numbers tell them from headings.
    let has_label = |line: &str| begins_with_word(line) || line.split([',', ';', '\t']).next().is_some_and(has_words);
    let labelled = lines.last().map(|(_, line)| line.clone()).filter(|line| has_label(line));
    let is_like = |line: &str, last: &str| {
        let marks: Vec<_> =
            [';', '\t', ','].into_iter().filter(|&mark| masked(last).contains(mark)).map(Some).collect();
        // Commas may be decimal ones between blanks.
        let blanks = marks.iter().all(|&mark| mark == Some(',')).then_some(None);
        let fits = |mark| numbers_in(last, mark) > 0 && numbers_in(last, mark) == numbers_in(line, mark);
        marks.into_iter().chain(blanks).any(fits)
    };
    let is_labelled_row =
        |line: &str| !line.starts_with([',', ';', '\t']) && labelled.as_ref().is_some_and(|last| is_like(line, last));
    // Files of molecules and of scans begin with their number of rows; those of molecules have a comment next.
    if let [(_, first), .., (_, last)] = &lines[..]
        && let Ok(count) = first.trim().parse::<usize>()
        && words(last).len() > 2
        && (1..=1 + usize::from(labelled.is_some())).contains(&lines.len().wrapping_sub(count))
    {
        return (lines.split_off(lines.len() - count), Vec::new());
    }
    let headings = lines.iter().take_while(|(_, line)| is_heading(line) && !is_labelled_row(line)).count();
    let headers = lines.drain(..headings).map(|(_, line)| line).collect();
    (lines, headers)
}

impl Cells {
    /// With `integers`, no comma is a decimal comma.
    pub fn new(text: &str, integers: bool) -> Parsed<Self> {
        let (mut lines, headers) = data_lines(text);
        demand!(!lines.is_empty(), "it holds no numbers");
        let mut plain: Vec<_> = lines.iter().map(|(number, line)| (*number, masked(line))).collect();
        mask_strays(&mut plain, headers.last().map(String::as_str));
        let delimiter = delimiter(&plain, headers.last().map(String::as_str), integers)?;
        drop(plain);
        if delimiter != Some(b';') {
            lines.iter_mut().for_each(|(_, line)| line.truncate(line.trim_end().trim_end_matches(';').len()));
        }
        let mut rows = split(&lines, delimiter);
        demand!(rows.len() == lines.len(), "a quotation mark is not closed");
        check_commas(&rows, &lines, delimiter)?;
        // Between delimiters, the last cells of a row may be empty.
        let widest = rows.iter().map(Vec::len).max().unwrap_or(0);
        if delimiter.is_some() && rows.iter().all(|row| 2 * row.len() >= widest) {
            rows.iter_mut().for_each(|row| row.resize(widest, String::new()));
        }
        for (row, (number, _)) in rows.iter().zip(&lines) {
            let (first, width) = (lines[0].0, rows[0].len());
            let count = row.len();
            demand!(count == width && width > 0, "line {number} has {count} numbers, but line {first} has {width}");
        }
        let before = text.lines().take(lines[0].0 - 1).filter(|line| !line.trim().is_empty()).last().unwrap_or("");
        Ok(Self {
            headings: headings(&headers, delimiter, rows[0].len()),
            rows,
            comment: heading_cells(before.trim_start_matches([' ', '#', '%', '!', '/']), delimiter),
            first_is_quoted: lines.iter().all(|(_, line)| line.trim_start().starts_with('"') && !line.ends_with('"')),
            lines: lines.into_iter().map(|(number, _)| number).collect(),
        })
    }
}
