//! The error messages by which the troubleshooting page is arranged.

use crate::{files, read, root};

#[test]
fn troubleshooting_quotes_messages_that_the_program_has() {
    let mut source = String::new();
    for path in files(root(), "rs") {
        if !path.starts_with(root().join("tests")) {
            // A backslash at the end of a line continues a string.
            source.extend(read(path).split("\\\n").map(str::trim_start));
        }
    }
    let page = read("docs/troubleshooting.md");
    let first_cells = page
        .lines()
        .filter(|line| line.starts_with("| `"))
        .filter_map(|row| row.split('|').nth(1));
    let quotes = first_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
    let mut phrases = Vec::from_iter(quotes.flat_map(|quote| quote.split(" ... ")));
    assert!(phrases.contains(&"wrong password"));
    phrases.retain(|phrase| !source.contains(phrase));
    assert_eq!(phrases, [""; 0]);
}
