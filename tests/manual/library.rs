//! The library's examples, against a real node.

#[path = "../../client-lib/examples/deduplicate.rs"]
mod deduplicate;

use std::{collections::HashMap, env, error::Error, fs, path::Path, process};

use tenprint_client::{Cluster, Dialer, Entry, Fingerprint};
use tenprint_testkit::data;

use crate::{markdown::Page, read, sandbox};

/// Set in a copy of this program that is to be the example, which cargo does not build for a test.
const BE_THE_EXAMPLE: &str = "BE_THE_EXAMPLE";

/// Each chunk in the example's packs, under the line by which a recipe names it.
fn stored_chunks(packs: &Path) -> HashMap<String, Vec<u8>> {
    let mut chunks = HashMap::new();
    for pack in fs::read_dir(packs).unwrap().map(Result::unwrap) {
        let bytes = fs::read(pack.path()).unwrap();
        let mut rest = &bytes[..];
        while let Some((fingerprint, tail)) = rest.split_first_chunk() {
            let (length, tail) = tail.split_first_chunk().unwrap();
            let (chunk, tail) = tail.split_at(u32::from_le_bytes(*length) as usize);
            let name = pack.file_name();
            let line = format!("{} {}", Fingerprint(*fingerprint), name.display());
            chunks.insert(line, chunk.to_vec());
            rest = tail;
        }
    }
    chunks
}

#[test]
fn the_example_stores_a_stream_once() {
    if env::var_os(BE_THE_EXAMPLE).is_some() {
        deduplicate::main().unwrap();
        process::exit(0);
    }
    let sandbox = sandbox();
    let cluster = sandbox.cluster(1, &[]);
    let input = data::bytes(1, 1 << 20);
    let recipe = || {
        // The harness takes the example's two arguments for filters that match no test.
        let example = (sandbox.with_binary(env::current_exe().unwrap()))
            .run([&cluster.nodes[0].address, "packs", "--exact", "--quiet"])
            .arg("library::the_example_stores_a_stream_once")
            .env(BE_THE_EXAMPLE, "1");
        let printed = example.stdin(&input).ok().stdout();
        printed.split_once("running 1 test\n").unwrap().1.to_owned()
    };

    let first = recipe();
    let chunks = stored_chunks(&sandbox.path("packs"));
    let restored = first.lines().flat_map(|line| &chunks[line]);
    assert!(restored.eq(&input), "the recipe does not give the input");

    assert_eq!(recipe(), first);
    assert_eq!(stored_chunks(&sandbox.path("packs")).len(), chunks.len());
}

async fn as_on_the_index_page(address: &str) -> Result<(), Box<dyn Error>> {
    let cluster = Cluster::new(vec![address.into()], Dialer::loopback());
    let space = cluster.space("photos").await?;
    let fingerprint = Fingerprint([7; 20]);
    space.insert(&[Entry::new(fingerprint, 42)]).await?;
    assert_eq!(space.query(&[fingerprint]).await?, [Some(42)]);
    Ok(())
}

#[test]
fn the_rust_on_the_index_page_works() {
    let text = read("docs/index.md");
    let blocks = Page::parse(&text).blocks;
    let shown = blocks.iter().find(|block| block.language == "rust");
    for line in &shown.expect("the page shows Rust").lines {
        let line = line.replace(r#""127.0.0.1:7400""#, "address");
        let is_here = include_str!("library.rs").contains(&line);
        assert!(is_here, "this test lacks the page's line `{line}`");
    }

    let cluster = sandbox().cluster(1, &[]);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    (runtime.block_on(as_on_the_index_page(&cluster.nodes[0].address))).unwrap();
}
