//! The syntax of the AWS tools' `config` and `credentials` files.

use std::{collections::BTreeMap, io::Read};

use crate::text::Lines;

const LINE_BYTES: usize = 64 << 10;

/// Values by their keys in lower case. One that is indented under `key =` is at `key.inner`.
pub(super) type Section = BTreeMap<String, String>;

/// Sections by what stands between their brackets, with single spaces and no quotes.
///
/// An error names the line, and never quotes it, since it may hold a secret.
pub(super) fn parse(source: impl Read) -> Result<BTreeMap<String, Section>, String> {
    let (mut lines, mut sections) = (
        Lines::new(source, LINE_BYTES),
        BTreeMap::<_, Section>::new(),
    );
    let (mut section, mut outer) = (None, None::<(String, usize)>);
    while let Some(line) = lines.next_line().map_err(|cause| cause.to_string())? {
        let whole = String::from_utf8_lossy(line.bytes);
        let whole = whole.trim_start_matches('\u{feff}');
        let (text, indent) = (whole.trim(), whole.len() - whole.trim_start().len());
        let odd = || {
            format!(
                "line {} is neither `[section]` nor `key = value` in one",
                line.number
            )
        };
        if text.is_empty() || text.starts_with(['#', ';']) {
            continue;
        }
        if let Some(header) = text.strip_prefix('[') {
            let words = header.split_once(']').ok_or_else(odd)?.0.split_whitespace();
            let name = Vec::from_iter(words).join(" ").replace(['"', '\''], "");
            (section, outer) = (Some(sections.entry(name).or_default()), None);
            continue;
        }
        let (key, value) = text.split_once(['=', ':']).ok_or_else(odd)?;
        let (mut key, value) = (key.trim().to_ascii_lowercase(), value.trim());
        match outer.take_if(|(_, outer_indent)| indent > *outer_indent) {
            Some(above) => key = format!("{}.{key}", outer.insert(above).0),
            None => outer = value.is_empty().then(|| (key.clone(), indent)),
        }
        if !value.is_empty() {
            section.as_mut().ok_or_else(odd)?.insert(key, value.into());
        }
    }
    Ok(sections)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_read_alike_however_they_were_saved() {
        let text = "# keys\n[profile  \"a b\"] ; mine\nRegion=x\ns3 =\n  addressing_style = path\n\nurl: http://h:1/?a=b\n";
        let expected = [
            ("region", "x"),
            ("s3.addressing_style", "path"),
            ("url", "http://h:1/?a=b"),
        ];
        let expected = Section::from(expected.map(|(key, value)| (key.into(), value.into())));
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let wide = Vec::from_iter(marked.encode_utf16().flat_map(u16::to_le_bytes));
        for saved in [text.as_bytes(), marked.as_bytes(), &wide] {
            assert_eq!(parse(saved).unwrap()["profile a b"], expected);
        }
    }

    #[test]
    fn an_error_names_the_line_and_not_the_secret() {
        for bad in ["[a]\nSECRET", "\nkey = SECRET", "\n[SECRET"] {
            let error = parse(bad.as_bytes()).unwrap_err();
            assert!(
                error.contains("line 2") && !error.contains("SECRET"),
                "{error}"
            );
        }
    }
}
