//! `find`.

use std::collections::BTreeSet;

use tenprint_testkit::data;

use crate::{Repo, assert_says, text};

#[test]
fn every_match_in_every_snapshot_is_found_and_shared_blocks_are_read_once() {
    let repo = Repo::new();
    data::tree(&repo.sandbox.path("files"), 1, 4000, 10);
    let mut ids = Vec::new();
    for number in 0..5 {
        repo.sandbox
            .write(format!("files/notes/{number}.Txt"), "note");
        ids.push(repo.back_up(&format!("files --host h{} --tag t{number}", number % 2)));
    }
    let find = |line: &str| {
        let output = repo.run(&format!("find --json -v {line}")).ok();
        let pair = |row: &serde_json::Value| (text(&row["snapshot_id"]), text(&row["path"]));
        let found = Vec::from_iter(output.json().as_array().unwrap().iter().map(pair));
        let blocks = output
            .stderr
            .split(" block")
            .next()
            .unwrap()
            .rsplit(' ')
            .next();
        (found, blocks.unwrap().parse::<u64>().unwrap())
    };
    let (all, blocks) = find("*7*");
    for id in &ids {
        let listed = repo.run(&format!("ls {id}")).ok().stdout();
        let found = all.iter().filter(|(of, _)| of == id).map(|(_, path)| path);
        assert!(found.eq(listed.lines().filter(|path| path.contains('7'))));
    }
    let (one, blocks_of_one) = find("*7* --snapshot latest");
    assert!(
        one.len() > 100 && all.starts_with(&one),
        "the newest comes first"
    );
    assert!(
        blocks_of_one > 10 && blocks < 2 * blocks_of_one,
        "{blocks} and {blocks_of_one}"
    );

    let snapshots = |line| BTreeSet::from_iter(find(line).0.into_iter().map(|(id, _)| id));
    assert_eq!(snapshots("3.Txt 9.Txt"), ids[3..].iter().cloned().collect());
    assert_eq!(snapshots("-i 3.txt --host h0"), [ids[4].clone()].into());
    assert_eq!(snapshots("/files/notes --tag t1"), [ids[1].clone()].into());
    for nothing in ["3.txt", "/notes", "*.Txt --newest 2001-01-01"] {
        assert!(snapshots(nothing).is_empty(), "{nothing}");
    }
    assert_says(&repo.run("find [").fails(2), &["the pattern"]);
}

#[test]
fn a_name_cannot_drive_the_terminal() {
    let repo = Repo::new();
    repo.sandbox.write("files/a\x1b[2J\nb", "");
    repo.run("backup files --host").arg("h\x1b[2J").ok();
    for line in [
        "find a*",
        "find a* --long",
        "find a* --json",
        "hosts",
        "rewrite -n --exclude a*",
    ] {
        let shown = repo.run(line).ok().stdout();
        assert!(shown.contains("[2J") && !shown.contains('\x1b'), "{shown}");
    }
}
