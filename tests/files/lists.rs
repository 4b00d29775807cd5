//! Lists of hashes, through the binary. The forms themselves are tested beside their parser.

use tenprint_testkit::data;

use crate::support::*;

#[test]
fn a_packed_json_dump_is_inserted_queried_and_removed() {
    let site = Site::new();
    let entries = data::entries(1, 3000);
    site.tenprint("index insert -")
        .stdin(data::lines(&entries))
        .ok();
    site.write("dump", site.tenprint("index dump --json").ok().stdout);
    site.shell("gzip dump");
    assert_eq!(
        site.tenprint("index insert dump.gz --space copy")
            .ok()
            .stderr,
        ""
    );
    assert_eq!(
        site.tenprint("index query dump.gz --space copy")
            .ok()
            .stdout(),
        data::dump(&entries)
    );
    let removed = site
        .tenprint("index remove -")
        .stdin(site.read("dump.gz"))
        .json();
    assert_eq!(number(&removed, "removed"), 3000);
}

#[test]
fn a_value_that_may_be_cut_short_draws_a_warning_where_it_is_stored() {
    let site = Site::new();
    let whole = data::lines(&data::entries(2, 5));
    site.write("part", &whole[..whole.len() - 4]);
    assert_contains(
        &site.tenprint("index insert part --quiet").ok().stderr,
        &["warning: line 5", "cut short"],
    );
    assert_eq!(site.tenprint("index query part").ok().stderr, "");
}

#[test]
fn a_long_list_shows_progress_on_a_terminal_only() {
    let site = Site::new();
    site.write("list", data::lines(&data::entries(3, 40_000)));
    let on_terminal = [
        "sh",
        "-c",
        r#"script -qefc "stty cols 120; '$0' $*" /dev/null"#,
    ];
    let shown = |words| {
        site.under(&on_terminal, words)
            .env("TERM", "xterm")
            .pipe_stdin()
            .ok()
            .stdout()
    };
    assert_contains(
        &shown("index remove list"),
        &["32,768 entries read", "40,000 not there"],
    );
    assert_eq!(shown("index remove list --quiet"), "");
    assert_eq!(site.tenprint("index remove list").ok().stderr, "");
}
