//! Links between pages, and from pages into the code.

use std::path::Path;

use crate::{files, markdown::Page, read, root, sandbox};

/// The relative links of the page at `path` that lead to no file, or to no heading.
fn broken_links(path: &Path) -> Vec<String> {
    let leads_somewhere = |link: &str| {
        let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
        let target = match file {
            "" => path.to_owned(),
            _ => path.with_file_name(file),
        };
        let has_anchor = || {
            Page::parse(&read(&target))
                .anchors()
                .contains(&anchor.into())
        };
        target.exists() && (anchor.is_empty() || has_anchor())
    };
    let text = read(path);
    let links = Page::parse(&text).links().into_iter();
    links
        .filter(|link| !link.contains("://") && !leads_somewhere(link))
        .map(String::from)
        .collect()
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let pages = files(root(), "md");
    assert!(pages.contains(&root().join("docs/internals/tour.md")));
    let mut broken = Vec::new();
    for page in pages {
        let links = broken_links(&page).into_iter();
        broken.extend(links.map(|link| format!("{}: {link}", page.display())));
    }
    assert!(broken.is_empty(), "{}", broken.join("\n"));
}

#[test]
fn a_missing_file_or_heading_is_found() {
    let sandbox = sandbox();
    sandbox.write("other.md", "## Keys, and `init`\n```sh\n# comment\n```\n");
    let page = sandbox.write(
        "page.md",
        "# Top\n[a](#top) [b](other.md#keys-and-init) [c](gone.md) [d](other.md#comment) [e](#gone)",
    );
    assert_eq!(
        broken_links(&page),
        ["gone.md", "other.md#comment", "#gone"]
    );
}
