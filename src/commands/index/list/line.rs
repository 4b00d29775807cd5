//! One fingerprint in any spelling, and one line of a plain list.

use std::borrow::Cow;

use data_encoding::BASE32_NOPAD;
use tenprint_client::Fingerprint;

const DIGITS: usize = 40;
const BASE32_DIGITS: usize = 32;
/// How much of a bad line an error shows.
const EXCERPT_BYTES: usize = 70;

/// What may stand before hex digits, in any letter case. Software Heritage's begin with `swh`.
const HEX_PREFIXES: [&str; 6] = [
    "0x",
    "swh:1:cnt:",
    "swh:1:dir:",
    "swh:1:rev:",
    "swh:1:rel:",
    "swh:1:snp:",
];
/// What may stand before hex or base32 digits.
const SHA1_PREFIXES: [&str; 3] = ["sha1:", "sha-1:", "urn:sha1:"];

/// What a spreadsheet shows in a cell whose formula has failed.
const FAILED_CELLS: [&str; 10] = [
    "#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!", "#SPILL!", "#CALC!",
    "#ERROR!",
];

/// Why a line cannot be read. It follows the line in a message.
pub(super) type Fault = Cow<'static, str>;

/// What follows the fingerprint on a line.
#[derive(Debug, PartialEq)]
pub(super) enum Rest {
    Nothing,
    Value(u64),
    FileName,
    /// Two spaces and digits: what `sha1sum` prints for a file whose name is a number.
    NumberAsFileName,
    /// The `-` that `index query` prints.
    Absent,
    /// A spreadsheet's error, which reads as a comment.
    FailedCell,
}

pub(super) fn parse(line: &[u8]) -> Result<(Fingerprint, Rest), Fault> {
    // `sha1sum` puts a backslash before a line whose file name it has escaped.
    let line = line.strip_prefix(b"\\").unwrap_or(line);
    if line.starts_with(b"SHA1")
        && let Some(digits) = tagged_digits(line)
    {
        return Ok((whole_fingerprint(digits)?, Rest::FileName));
    }
    let (fingerprint, rest) = fingerprint(line)?;
    let comment = rest
        .iter()
        .position(|&byte| byte == b'#')
        .unwrap_or(rest.len());
    let word = rest[..comment].trim_ascii();
    let rest =
        match rest {
            [] => Rest::Nothing,
            [b':' | b';', value @ ..] if is_failed_cell(value) => Rest::FailedCell,
            // The empty cells that a spreadsheet adds.
            [b',' | b';', ..] if is_blank_row(rest) => Rest::Nothing,
            [b':' | b';', ..] => Rest::Value(number(word[1..].trim_ascii())?),
            [b',', ..] => return Err(
                "needs a space after the fingerprint, or a header line that names the SHA-1 column"
                    .into(),
            ),
            [next, ..] if !matches!(next, b' ' | b'\t') => {
                return Err("needs a space after the fingerprint".into());
            }
            [b' ', b' ', b'0'..=b'9', ..] if is_number(word) => Rest::NumberAsFileName,
            _ if is_number(word) => Rest::Value(number(word)?),
            [b' ', b' ' | b'*', _, ..] => Rest::FileName,
            _ if word.is_empty() && is_failed_cell(&rest[comment..]) => Rest::FailedCell,
            _ if word.is_empty() => Rest::Nothing,
            _ if word == b"-" => Rest::Absent,
            _ => Rest::Value(number(word)?),
        };
    Ok((fingerprint, rest))
}

/// A fingerprint with nothing after it.
pub(super) fn whole_fingerprint(text: &[u8]) -> Result<Fingerprint, Fault> {
    match fingerprint(text)? {
        (fingerprint, []) => Ok(fingerprint),
        _ => Err("has more than a fingerprint, which is 40 hex digits".into()),
    }
}

/// The fingerprint that `text` begins with, and what is left of it.
fn fingerprint(text: &[u8]) -> Result<(Fingerprint, &[u8]), Fault> {
    if let Some(read) = hex_digits(text) {
        return Ok(read);
    }
    if let Some(quoted) = text.strip_prefix(b"\"")
        && let Some(end) = quoted.iter().position(|&byte| byte == b'"')
    {
        return Ok((whole_fingerprint(&quoted[..end])?, &quoted[end + 1..]));
    }
    if let Some(digits) = after_any(&SHA1_PREFIXES, text) {
        let length = digits
            .iter()
            .take_while(|byte| byte.is_ascii_alphanumeric())
            .count();
        return hex_digits(digits).or_else(|| base32_digits(digits, length)).ok_or_else(|| {
            format!("has {length} characters that are no SHA-1, which is 40 hex digits or 32 of base32").into()
        });
    }
    let digits = after_any(&HEX_PREFIXES, text).unwrap_or(text);
    let (fingerprint, rest) = hex_digits(digits).ok_or_else(|| why_not(digits))?;
    // The qualifiers of an identifier say where its content was found.
    let is_qualified =
        after_any(&["swh"], text).is_some() && matches!(rest, [b';', b'a'..=b'z', ..]);
    let qualifiers = rest
        .iter()
        .take_while(|byte| is_qualified && !byte.is_ascii_whitespace());
    Ok((fingerprint, &rest[qualifiers.count()..]))
}

fn after_any<'a>(prefixes: &[&str], text: &'a [u8]) -> Option<&'a [u8]> {
    prefixes.iter().find_map(|prefix| {
        let (start, rest) = text.split_at_checked(prefix.len())?;
        start
            .eq_ignore_ascii_case(prefix.as_bytes())
            .then_some(rest)
    })
}

fn hex_digits(text: &[u8]) -> Option<(Fingerprint, &[u8])> {
    let (digits, rest) = text.split_at_checked(DIGITS)?;
    let fingerprint = str::from_utf8(digits).ok()?.parse().ok()?;
    (!rest.first().is_some_and(u8::is_ascii_hexdigit)).then_some((fingerprint, rest))
}

fn base32_digits(text: &[u8], length: usize) -> Option<(Fingerprint, &[u8])> {
    let (digits, rest) = text.split_at(length);
    let mut bytes = [0; DIGITS / 2];
    (length == BASE32_DIGITS
        && BASE32_NOPAD
            .decode_mut(&digits.to_ascii_uppercase(), &mut bytes)
            .is_ok())
    .then_some((Fingerprint(bytes), rest))
}

/// The end of a line such as `SHA1 (name) = DIGITS`.
fn tagged_digits(line: &[u8]) -> Option<&[u8]> {
    let start = line.iter().rposition(|byte| !byte.is_ascii_hexdigit())? + 1;
    line[..start].ends_with(b"= ").then_some(&line[start..])
}

fn why_not(text: &[u8]) -> Fault {
    let labelled = || {
        let colon = text
            .iter()
            .position(|byte| !byte.is_ascii_alphanumeric() && *byte != b'-')?;
        let is_label = text[colon] == b':' && !text[..colon].iter().all(u8::is_ascii_hexdigit);
        is_label.then(|| &text[colon + 1..])
    };
    let digits = tagged_digits(text)
        .filter(|_| !text[0].is_ascii_digit())
        .or_else(labelled)
        .unwrap_or(text);
    let length = digits
        .iter()
        .take_while(|byte| byte.is_ascii_hexdigit())
        .count();
    let is_whole_word = !digits.get(length).is_some_and(u8::is_ascii_alphanumeric);
    let likeness = match length {
        _ if !is_whole_word => None,
        32 => Some(", as MD5 gives"),
        56 => Some(", as SHA-224 gives"),
        64 => Some(", as SHA-256 gives"),
        96 => Some(", as SHA-384 gives"),
        128 => Some(", as SHA-512 gives"),
        DIGITS | ..8 => None,
        _ => Some(""),
    };
    match likeness {
        Some(likeness) => format!(
            "has a hash of {length} hex digits{likeness}, but a fingerprint is 40 hex digits; give a list of whole SHA-1 hashes"
        )
        .into(),
        None => "does not begin with a fingerprint, which is 40 hex digits".into(),
    }
}

fn is_number(word: &[u8]) -> bool {
    !word.is_empty() && word.iter().all(u8::is_ascii_digit)
}

fn number(word: &[u8]) -> Result<u64, Fault> {
    if !is_number(word) {
        return Err("has a value that is not a whole decimal number from 0 up".into());
    }
    let value = str::from_utf8(word).ok().and_then(|text| text.parse().ok());
    value.ok_or("has a value above 18446744073709551615".into())
}

pub(super) fn is_failed_cell(text: &[u8]) -> bool {
    FAILED_CELLS
        .iter()
        .any(|cell| text.starts_with(cell.as_bytes()))
}

/// Whether it is empty, or a spreadsheet's row of empty cells.
pub(super) fn is_blank_row(text: &[u8]) -> bool {
    text.iter()
        .all(|byte| b",;|\"".contains(byte) || byte.is_ascii_whitespace())
}

/// Whether a hash of any kind seems to be in it, so that it is no title.
pub(super) fn has_hash(text: &[u8]) -> bool {
    let mut words = text.split(|byte| !byte.is_ascii_alphanumeric());
    words.any(|word| {
        word.len() >= BASE32_DIGITS / 2 && word.iter().any(u8::is_ascii_digit)
            || word.len() >= BASE32_DIGITS
    })
}

pub(super) fn excerpt(text: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&text[..text.len().min(EXCERPT_BYTES)])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rest(line: &str) -> Result<Rest, Fault> {
        let (fingerprint, rest) = parse(line.replace('@', &"aB".repeat(20)).as_bytes())?;
        assert_eq!(fingerprint, Fingerprint([0xab; 20]));
        Ok(rest)
    }

    #[test]
    fn values_and_every_form_of_sha1sum_are_read() {
        let forms = [
            ("@", Rest::Nothing),
            ("@ # why", Rest::Nothing),
            ("@ 7", Rest::Value(7)),
            ("@\t007 # why", Rest::Value(7)),
            ("@     7", Rest::Value(7)),
            ("@ 18446744073709551615", Rest::Value(u64::MAX)),
            ("@ -", Rest::Absent),
            ("@  -", Rest::FileName),
            ("@  7 up.txt", Rest::FileName),
            ("@ *7", Rest::FileName),
            ("\\@  a\\nb", Rest::FileName),
            ("SHA1 (a) = b) = @", Rest::FileName),
            ("@  7", Rest::NumberAsFileName),
        ];
        for (line, expected) in forms {
            assert_eq!(rest(line), Ok(expected), "{line}");
        }
    }

    #[test]
    fn near_misses_are_refused() {
        let bad = [
            "abc",
            "0y@",
            "@0",
            "@,7",
            "@ -1",
            "@ +1",
            "@ 1.0",
            "@ 1 2",
            "@ 0x10",
            "@ 18446744073709551616",
            "SHA1",
        ];
        for line in bad {
            assert!(rest(line).is_err(), "{line}");
        }
    }
}
