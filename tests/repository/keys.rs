//! `init`, passwords, the `key` commands, and what the store and the nodes get to see.

use std::fs;

use tenprint_testkit::{PASSWORD, Run, data};

use crate::{files_below, on_repo, sandbox};

#[test]
fn each_way_of_failing_to_open_has_its_own_message() {
    let sandbox = sandbox();
    let list = || on_repo(&sandbox, &["key", "list"]);
    assert!(list().fails(10).contains("tenprint init"));
    assert!(sandbox.run(["key", "list"]).fails(2).contains("--repo"));
    assert!(
        on_repo(&sandbox, &["init", "--size", "1"])
            .fails(2)
            .contains("size")
    );
    assert!(!sandbox.path("repo").exists());
    let made = on_repo(&sandbox, &["init"]).json();
    assert_eq!(made["repository_id"].as_str().unwrap().len(), 32);
    assert!(on_repo(&sandbox, &["init"]).fails(1).contains("already"));
    assert!(
        list()
            .env("TENPRINT_PASSWORD", "other")
            .fails(12)
            .contains("wrong password")
    );
    assert!(
        list()
            .env_remove("TENPRINT_PASSWORD")
            .fails(2)
            .contains("--password-file")
    );

    let config = fs::read_to_string(sandbox.path("repo/config")).unwrap();
    sandbox.write(
        "repo/config",
        config.replace("\"version\":1", "\"version\":3"),
    );
    assert!(list().fails(1).contains("config has format version 3"));
    sandbox.write("repo/config", &config[..20]);
    assert!(list().fails(1).contains("config is damaged"));
    sandbox.write("repo/config", config);

    let path = files_below(&sandbox.path("repo/keys")).remove(0);
    let key = fs::read_to_string(&path).unwrap();
    assert!(key.contains("\"memory_kib\":65536,\"passes\":3"));
    fs::write(&path, key.replace("65536", "4000000000")).unwrap();
    assert!(list().fails(1).contains("out of bounds"));
}

#[test]
fn a_file_or_a_command_comes_before_the_environment() {
    let sandbox = sandbox();
    on_repo(&sandbox, &["init"]).ok();
    let list = |flags: [&str; 2]| {
        on_repo(&sandbox, &["key", "list"])
            .env("TENPRINT_PASSWORD", "other")
            .args(flags)
    };
    sandbox.write("password", format!("\u{feff}{PASSWORD}\r\n\r\n"));
    list(["--password-file", "password"]).ok();
    list(["--password-command", "cat password"]).ok();
    assert!(
        list(["--password-command", "cat password; exit 3"])
            .fails(1)
            .contains("failed")
    );
    assert!(
        list(["--password-command", "yes"])
            .fails(1)
            .contains("line 2")
    );
    assert!(
        list(["--password-file", "absent"])
            .fails(1)
            .contains("absent")
    );
}

#[test]
fn keys_are_added_changed_and_removed_but_one_always_stays() {
    let sandbox = sandbox();
    on_repo(&sandbox, &["init"]).ok();
    on_repo(&sandbox, &["backup", "--stdin"])
        .stdin("content")
        .ok();
    let key = |password: &str, arguments: &[&str]| -> Run {
        on_repo(&sandbox, &["key"])
            .args(arguments)
            .env("TENPRINT_PASSWORD", password)
    };
    sandbox.write("second", "two");
    sandbox.write("third", "three");
    let added = key(
        PASSWORD,
        &[
            "add",
            "--new-password-file",
            "second",
            "--user",
            "sam\x1b[2J",
        ],
    )
    .json();
    let listed = key("two", &["list"]).json();
    assert_eq!(
        (&listed[1]["id"], &listed[1]["current"]),
        (&added["id"], &true.into())
    );
    assert!(
        key("two", &["list"])
            .ok()
            .stdout()
            .contains("sam\\u{1b}[2J")
    );
    let first = listed[0]["id"].as_str().unwrap();
    assert!(
        key(PASSWORD, &["remove", first])
            .fails(1)
            .contains("in use")
    );

    key("two", &["passwd", "--new-password-file", "third"]).ok();
    key("two", &["list"]).fails(12);
    key("three", &["remove", &first[..12]]).ok();
    key(PASSWORD, &["list"]).fails(12);
    let dump = on_repo(
        &sandbox,
        &["dump", "latest", "stdin", "--password-file", "third"],
    );
    assert_eq!(dump.ok().stdout(), "content");
}

#[test]
fn without_encryption_there_is_no_password_and_no_key() {
    let sandbox = sandbox();
    let run = |arguments: &[&str]| on_repo(&sandbox, arguments).env_remove("TENPRINT_PASSWORD");
    run(&["init", "--no-encryption", "--hash", "blake3"]).ok();
    run(&["backup", "--stdin"]).stdin("content").ok();
    assert_eq!(run(&["dump", "latest", "stdin"]).ok().stdout(), "content");
    assert!(run(&["key", "list"]).fails(1).contains("no keys"));
    assert!(
        on_repo(&sandbox, &["snapshots"])
            .ok()
            .stderr
            .contains("not encrypted")
    );
}

#[test]
fn no_name_content_or_plain_hash_reaches_the_store_or_the_index() {
    let sandbox = sandbox();
    let content = data::bytes(1, 600);
    let source = sandbox.write("folder-name/file-name", &content);
    let mut plain_hash = std::process::Command::new("sha1sum");
    plain_hash.arg(&source);
    let digits = Run::new(plain_hash).ok().stdout()[..40].to_owned();
    let hash: tenprint_protocol::Fingerprint = digits.parse().unwrap();
    on_repo(&sandbox, &["init"]).ok();
    let labels = [
        "--host",
        "host-name",
        "--tag",
        "tag-name",
        "--compression",
        "off",
    ];
    on_repo(&sandbox, &["backup", "folder-name"])
        .args(labels)
        .ok();

    let names = ["folder-name", "file-name", "host-name", "tag-name", &digits].map(str::as_bytes);
    let files = files_below(&sandbox.path("repo"));
    assert!(
        files
            .iter()
            .any(|file| file.starts_with(sandbox.path("repo/index")))
    );
    for file in files {
        let mut stored = file.as_os_str().as_encoded_bytes().to_vec();
        std::io::Read::read_to_end(
            &mut std::io::Read::take(fs::File::open(&file).unwrap(), 1 << 20),
            &mut stored,
        )
        .unwrap();
        for secret in names.into_iter().chain([&content[..16], &hash.0[..16]]) {
            assert!(
                !stored.windows(secret.len()).any(|window| window == secret),
                "{file:?} holds {secret:?}"
            );
        }
    }
}
