//! `tag` and `rewrite`.

use std::fs;

use tenprint_testkit::data;

use crate::{Repo, assert_says, text};

#[test]
fn tags_change_and_nothing_else_does() {
    let repo = Repo::new();
    repo.sandbox.write("files/a", "content");
    let ids = ["--tag a,b", "--tag b --host other", ""]
        .map(|flags| repo.back_up(&format!("files {flags}")));
    let (times, stored) = (repo.column("time"), repo.container_bytes());
    let tag = |line: &str, changed: u64, expected: [&str; 3]| {
        assert_eq!(
            repo.run(&format!("tag {line}")).json()["snapshots_changed"],
            changed
        );
        let tags = repo
            .column("tags")
            .into_iter()
            .map(|it| it.replace(['[', ']', '"'], ""));
        assert_eq!(Vec::from_iter(tags), expected, "{line}");
        assert_eq!(repo.column("time"), times);
    };
    tag(
        &format!("{} --add c --remove a", &ids[0][..8]),
        1,
        ["b,c", "b", ""],
    );
    assert_eq!(repo.column("id")[1..], ids[1..]);
    tag("--add b", 1, ["b,c", "b", "b"]);
    tag("--host other --set y,x --set z", 1, ["b,c", "x,y,z", "b"]);
    tag("latest --set=", 1, ["b,c", "x,y,z", ""]);
    tag("--tag nothing --add d", 0, ["b,c", "x,y,z", ""]);
    assert_eq!(repo.container_bytes(), stored);
    repo.run("tag").fails(2);
    repo.run("tag --set a --add b").fails(2);

    // After a rebuild no snapshot can be pinned, so the index must vouch for every chunk.
    repo.run("rebuild-index").ok();
    tag("--remove b", 1, ["c", "x,y,z", ""]);
    repo.run("prune --max-unused 0").ok();
    repo.assert_restores(&repo.column("id")[0], "files", "files");
    repo.run("check --read-data").ok();
}

#[test]
fn a_secret_that_is_rewritten_away_is_in_no_container() {
    let repo = Repo::new();
    let (secret, shared) = (data::bytes(1, 200), data::bytes(2, 64 << 10));
    let is_stored = |bytes: &[u8]| {
        let mut containers = repo
            .containers()
            .into_iter()
            .map(|it| fs::read(it).unwrap());
        containers.any(|stored| stored.windows(32).any(|window| window == &bytes[..32]))
    };
    let back_up = || repo.back_up("files --compression off");
    data::tree(&repo.sandbox.path("files"), 3, 400, 2 << 10);
    repo.sandbox.write("files/shared", &shared);
    let clean = back_up();
    repo.sandbox.write("files/leaked.env", &secret);
    repo.sandbox.write("files/private/deep/key", &shared);
    back_up();
    repo.sandbox.write("files/later", "a later file");
    back_up();
    let (before, times) = (repo.snapshots(), repo.column("time"));

    let rewrite = "rewrite --exclude *.env --exclude /files/private";
    let dry = repo
        .run(&format!("{rewrite} --forget --dry-run"))
        .ok()
        .stdout();
    assert_says(
        &dry,
        &[
            "without /files/leaked.env\n  without /files/private\n",
            "would rewrite 2 of 3",
        ],
    );
    assert_eq!(repo.snapshots(), before);
    assert_eq!(
        repo.run(&format!("{rewrite} --forget")).json()["snapshots_changed"],
        2
    );
    assert!(is_stored(&secret));
    repo.run("prune --max-unused 0").ok();
    assert!(!is_stored(&secret) && is_stored(&shared));

    let after = repo.snapshots();
    assert_eq!((repo.column("time"), text(&after[0]["id"])), (times, clean));
    for (field, less) in [("files", 2), ("bytes", 200 + (64 << 10))] {
        assert_eq!(after[2][field].as_u64().unwrap() + less, before[2][field]);
    }
    assert_eq!(
        repo.run("find *.env key").json().as_array().unwrap().len(),
        0
    );
    fs::remove_file(repo.sandbox.path("files/leaked.env")).unwrap();
    fs::remove_dir_all(repo.sandbox.path("files/private")).unwrap();
    repo.assert_restores("latest", "files", "files");
    repo.run("check --read-data").ok();
    assert_eq!(repo.run("backup files").json()["files_changed"], 0);
}

#[test]
fn without_forget_the_new_version_follows_its_original() {
    let repo = Repo::new();
    repo.sandbox.write("files/a", "a");
    repo.sandbox.write("files/B", "b");
    let ids = [(); 2].map(|()| repo.back_up("files --tag z"));
    repo.run("rewrite").fails(2);
    repo.run(&format!("rewrite {} --iexclude b", ids[0])).ok();
    assert_eq!(repo.column("files"), ["2", "1", "2"]);
    assert_eq!(repo.column("tags")[1], r#"["rewrite","z"]"#);

    repo.run("rewrite latest --new-host moved --new-time 2020-01-01 --forget")
        .ok();
    assert_eq!(
        [&repo.column("host")[0], &repo.column("time")[0]],
        ["moved", "2020-01-01T00:00:00Z"]
    );
    repo.run("rewrite --exclude /files --host moved --forget")
        .ok();
    assert_eq!(repo.column("files"), ["0", "2", "1"]);
    repo.run("check --read-data").ok();
}

#[test]
fn a_snapshot_that_cannot_be_searched_is_not_called_clean() {
    let repo = Repo::new();
    data::tree(&repo.sandbox.path("files"), 1, 400, 100);
    repo.back_up("files");
    fs::remove_file(repo.containers().pop().unwrap()).unwrap();
    assert_says(
        &repo.run("rewrite --exclude key --forget").fails(1),
        &["may still hold"],
    );
    assert_says(
        &repo.run("find key").fails(1),
        &["cannot search all of", "incomplete"],
    );
}
