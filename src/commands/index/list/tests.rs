//! Whole lists, in every form and however they were saved.

use std::io::Write;

use tenprint_client::Fingerprint;

use super::*;

/// The SHA-1 of nothing and of `abc`.
const HASHES: [&str; 2] = [
    "da39a3ee5e6b4b0d3255bfef95601890afd80709",
    "a9993e364706816aba3e25717850c26c9cd0d89d",
];
const BASE32: [&str; 2] = [
    "3I42H3S6NNFQ2MSVX7XZKYAYSCX5QBYJ",
    "vgmt4nsha2awvor6evyxqugcnsonbwe5",
];

#[derive(Default)]
struct Heard {
    entries: Vec<Entry>,
    warnings: Vec<String>,
}

impl Sink for Heard {
    fn entry(&mut self, entry: Entry) -> anyhow::Result<()> {
        self.entries.push(entry);
        Ok(())
    }

    fn warn(&mut self, warning: String) {
        self.warnings.push(warning);
    }
}

/// Puts the hashes in place of `<a>` and `<b>`, and their base32 in place of `<A>` and `<B>`.
fn filled(list: &str) -> String {
    let marks = ["<a>", "<b>", "<A>", "<B>"]
        .into_iter()
        .zip(HASHES.into_iter().chain(BASE32));
    marks.fold(list.to_owned(), |list, (mark, hash)| {
        list.replace(mark, hash)
    })
}

fn hear(saved: &[u8]) -> (Heard, anyhow::Result<()>) {
    let mut heard = Heard::default();
    let outcome = read_into(saved, Values::Used, &mut heard);
    (heard, outcome)
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(bytes).unwrap();
    packer.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

fn savings(text: &str) -> Vec<Vec<u8>> {
    let mut savings = Vec::new();
    for ending in ["\n", "\r\n", "\r\n\r\n"] {
        for start in ["", "\u{feff}", "\u{feff}\n"] {
            let text = format!("{start}{text}").replace('\n', ending);
            let utf16 =
                |bytes: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(bytes));
            for plain in [
                text.as_bytes().to_vec(),
                utf16(u16::to_le_bytes),
                utf16(u16::to_be_bytes),
            ] {
                // In two parts, as `cat` and parallel packers leave them.
                let (front, back) = plain.split_at(plain.len() / 2);
                savings.extend([gzip, zstd].map(|pack| [pack(front), pack(back)].concat()));
                savings.push(plain);
            }
        }
    }
    savings
}

#[test]
fn every_form_gives_the_entries_of_the_plain_one() {
    let with_values = [
        "<a> 7\n<b> 18446744073709551615\n",
        "<a>:7\n<b>:18446744073709551615\n",
        "<a>;7\n;\n<b>;18446744073709551615\n",
        "0x<a> 7\nsha1:<B>\t18446744073709551615\n",
        r#"[{"fingerprint":"<a>","value":7},{"fingerprint":"<b>","value":18446744073709551615}]"#,
        "[\n {\n \"value\": \"7\",\n \"fingerprint\": \"<a>\"\n }\n]\n[]\n{\"fingerprint\":\"<b>\",\"value\":18446744073709551615}\n",
    ];
    let tables = [
        "\"SHA-1\",\"MD5\",\"FileName\"\n\"<a>\",\"0\",\"a,\"\"b\"\",c\"\n\"<b>\",\"0\",\"5\" disk\"\n",
        "name,sha1_git,sha1\n\"two\nlines\",0,<a>\n#2,0,<b>\n# the end\n",
        "SHA1 hashes of 2025,,\n,,\n,Size,SHA1 Hash\n,1,<a>\n,,\n,Size,SHA1 Hash\n,2,<b>\n",
        "# \"seen\", \"sha256_hash\", \"sha1_hash\"\n#####\n\"May 1, 2025\", \"0\", \"<a>\"\n\"\", \"0\", \"<b>\"\n",
        "url,digest\nx,sha1:<A>\ny,sha1:<B>\n",
        "sha1,size\n<a>,7\n<b>,8",
    ];
    let tables = tables
        .into_iter()
        .flat_map(|table| [",", ";", "\t", "|"].map(|delimiter| table.replace(',', delimiter)));
    let without = [
        "sha1:<A>\nURN:SHA1:<B>\n",
        "swh:1:cnt:<a>\nswh:1:cnt:<b>;origin=https://example.org/x;lines=1-2\n",
        "0x<a>\n0X<b>",
        "SHA1\n\"<a>\"\nsha1:<b>\n",
        "\"<a>\",,\n<b>;\n",
    ];
    let lists = (with_values
        .map(|list| (list.to_owned(), [7, u64::MAX]))
        .into_iter())
    .chain(
        tables
            .chain(without.map(String::from))
            .map(|list| (list, [0, 0])),
    );
    for (list, values) in lists {
        let expected =
            [0, 1].map(|at| Entry::new(HASHES[at].parse::<Fingerprint>().unwrap(), values[at]));
        for saved in savings(&filled(&list)) {
            let (heard, outcome) = hear(&saved);
            assert_eq!(
                outcome.map_err(|error| error.to_string()),
                Ok(()),
                "{list:?}"
            );
            assert_eq!(
                (&heard.entries[..], heard.warnings),
                (&expected[..], vec![]),
                "{list:?}"
            );
        }
    }
}

#[test]
fn a_fault_names_its_cause_and_its_line_and_costs_no_line_above() {
    let (md5, sha256) = (&HASHES[0][..32], HASHES[0][..32].repeat(2));
    let faults = [
        (
            format!("<a>\n{sha256}  file\n"),
            1,
            ["line 2", "64 hex digits, as SHA-256"],
        ),
        (
            format!("\n{md5}:3\n<a>\n"),
            0,
            ["line 2", "32 hex digits, as MD5"],
        ),
        (format!("SHA256 (x) = {sha256}\n"), 0, ["line 1", "SHA-256"]),
        (format!("sha256:{sha256}\n"), 0, ["line 1", "SHA-256"]),
        (format!("0x{sha256}\n"), 0, ["line 1", "SHA-256"]),
        (
            format!("name,hash\na,<a>\nb,{sha256}\n"),
            1,
            ["line 3, column 2", "SHA-256"],
        ),
        (
            format!("A title\nname,sha256\nb,{sha256}\n"),
            0,
            ["line 2", "no SHA-1 column"],
        ),
        (
            format!("[{{\"fingerprint\":\"<a>\"}},\n{{\"fingerprint\":\"{md5}\"}}]"),
            1,
            ["line 2", "MD5"],
        ),
        (
            format!("<a> 1\n{}", &HASHES[1][..21]),
            1,
            ["line 2", "21 hex digits"],
        ),
        ("sha1:<A>A\n".into(), 0, ["line 1", "33 characters"]),
        (
            "some words\n<a>\n".into(),
            0,
            ["line 1", "does not begin with a fingerprint"],
        ),
        (
            "some words\n".into(),
            0,
            ["line 1", "does not begin with a fingerprint"],
        ),
        (
            "<a>\nsha1\n<b>\n".into(),
            1,
            ["line 2", "does not begin with a fingerprint"],
        ),
        ("<a>,7\n".into(), 0, ["line 1", "header"]),
        (
            "<a>:1\n<b>:".into(),
            1,
            ["line 2", "not a whole decimal number"],
        ),
        (
            "old_sha1,new_sha1\n<a>,<b>\n".into(),
            0,
            ["line 1", "several columns"],
        ),
        (
            "name,sha1\na,<a>\nb\n".into(),
            1,
            ["line 3", "ends before column 2"],
        ),
        (
            "sha1,name\n<a>,\"open\n<b>,b\n".into(),
            0,
            ["line 2", "quote"],
        ),
        (
            r#"[{"fingerprint":"<a>","value":7},{"fingerprint":"<b>","value":12"#.into(),
            1,
            ["line 1", "cut short"],
        ),
        (
            r#"[{"fingerprint":"<a>","value":1.8e19}]"#.into(),
            0,
            ["line 1", "whole number"],
        ),
        (
            r#"[{"fingerprint":"<a>","value":null}]"#.into(),
            0,
            ["line 1", "null"],
        ),
        ("PK\x03\x04".into(), 0, ["zip archive", "gzip or zstd"]),
    ];
    for (list, entries, parts) in faults {
        let (heard, outcome) = hear(filled(&list).as_bytes());
        let message = outcome.expect_err(&list).to_string();
        assert!(
            parts.iter().all(|part| message.contains(part)),
            "{list:?}: {message}"
        );
        assert_eq!(heard.entries.len(), entries, "{list:?}");
    }
}

#[test]
fn what_may_be_wrong_draws_a_warning() {
    let doubts: [(_, _, &[&str]); 8] = [
        ("<a> 1234\n<b> 12", 2, &["line 2 is the last"]),
        ("<a>:1234\r\n<b>:12", 2, &["line 2 is the last"]),
        ("<a> 1234\n<b> ", 2, &["line 2 is the last"]),
        ("<a> 1234\n<b>  name", 2, &[]),
        (
            "<a> #DIV/0!\n#N/A\n# why\n<b>:#REF!\n",
            2,
            &["line 1 has a spreadsheet's error", "3 lines"],
        ),
        (
            "sha1;size\n#VALUE!;1\n<a>;#DIV/0!\n",
            1,
            &["line 2 has a spreadsheet's error"],
        ),
        (
            "name\tsha1\nfolder\t\nfile\t<a>\n",
            1,
            &["line 2 has no fingerprint"],
        ),
        ("fingerprint,value\n<a>,7\n", 1, &["`value` is not read"]),
    ];
    for (list, entries, parts) in doubts {
        let (heard, outcome) = hear(filled(list).as_bytes());
        outcome.unwrap();
        assert_eq!(
            (heard.entries.len(), heard.warnings.len()),
            (entries, parts.len()),
            "{list:?}"
        );
        for (warning, part) in heard.warnings.iter().zip(parts) {
            assert!(warning.contains(part), "{list:?}: {warning}");
        }
    }
}

#[test]
fn a_packed_list_that_is_cut_anywhere_fails_and_gives_no_wrong_value() {
    let text = filled("<a> 123456789\n<b> 123456789\n").repeat(100);
    for packed in [gzip, zstd].map(|pack| pack(text.as_bytes())) {
        for length in 4..packed.len() {
            let (heard, outcome) = hear(&packed[..length]);
            let message = outcome.unwrap_err().to_string();
            assert!(
                message.contains("fetch the list again"),
                "{length}: {message}"
            );
            assert!(
                heard
                    .entries
                    .iter()
                    .all(|entry| entry.value() == 123_456_789)
            );
        }
    }
}
