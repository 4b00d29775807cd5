//! What is made sure of before a store is trusted with data.

use std::fs;

use tenprint_testkit::PASSWORD;

use crate::{
    mischief::Way,
    site::{KINDS, Kind, Site, assert_says},
};

#[test]
fn init_refuses_a_store_that_ignores_conditions() {
    let site = Site::empty(Kind::Bucket);
    site.store.set(|_| Some(Way::Unconditional));
    assert_says(
        &site.run("init --no-encryption").fails(1),
        &["If-None-Match"],
    );
    assert!(site.stored(".").is_empty());
    site.store.end();
    site.run("init --no-encryption").ok();
    assert_eq!(site.stored("."), ["./config"]);
}

#[test]
fn init_refuses_a_place_that_holds_nothing_but_containers() {
    for kind in KINDS {
        let site = Site::new(kind);
        site.back_up("a", b"content");
        fs::remove_file(site.path("config")).unwrap();
        fs::remove_file(site.path("reserve")).ok();
        assert_says(&site.run("init --no-encryption").fails(1), &["already"]);
    }
}

#[test]
fn a_swapped_repository_is_refused_until_it_is_accepted() {
    for kind in KINDS {
        let site = Site::empty(kind);
        let run = |line: &str| site.run(line).env("TENPRINT_PASSWORD", PASSWORD);
        run("init").ok();
        fs::remove_dir_all(&site.store.repository).unwrap();
        site.honestly("init --no-encryption --repo other").ok();
        fs::rename(site.sandbox.path("other"), &site.store.repository).unwrap();
        site.sandbox.write("secret", "plain text");
        let error = run("backup secret").fails(1);
        assert_says(
            &error,
            &["the unencrypted repository", "--accept-new-repository"],
        );
        assert!(site.stored("containers").is_empty());

        run("snapshots --accept-new-repository").ok();
        run("backup secret").ok();
        fs::remove_dir_all(&site.store.repository).unwrap();
        run("init").ok();
        run("snapshots").ok();
    }
}

#[test]
fn the_memory_of_a_folder_holds_however_its_path_is_spelled() {
    let site = Site::new(Kind::Folder);
    site.run("snapshots").ok();
    fs::remove_dir_all(&site.store.repository).unwrap();
    let by_another = site
        .run("init --no-encryption")
        .env("HOME", site.sandbox.path("other"));
    by_another.ok();
    for spelling in ["./repo/", site.store.repository.to_str().unwrap()] {
        let error = site.run("snapshots --repo").arg(spelling).fails(1);
        assert_says(&error, &["the last time"]);
    }

    let state = "home/.local/state/tenprint/repositories";
    let memory = fs::read_dir(site.sandbox.path(state)).unwrap().next();
    fs::write(memory.unwrap().unwrap().path(), "{").unwrap();
    assert_says(&site.run("snapshots").fails(1), &[state, "damaged"]);
    let homeless = site.run("snapshots").env("HOME", site.path("config"));
    assert_says(&homeless.ok().stderr, &["XDG_STATE_HOME"]);
}

#[test]
fn requests_are_signed_as_the_profile_says_or_not_made() {
    let site = Site::new(Kind::Bucket);
    let config = format!(
        "[profile fleet]\r\nregion = eu-north-1\r\nendpoint_url = http://{}\r\n[profile sso]\r\nsso_session = x\r\n",
        site.bucket.address
    );
    site.sandbox.write("home/.aws/config", config);
    let keys =
        |name| format!("[{name}]\naws_access_key_id = KEY-OF-{name}\naws_secret_access_key = s\n");
    site.sandbox
        .write("home/.aws/credentials", keys("default") + &keys("fleet"));
    let as_profile = |name| {
        let run = site.run("snapshots").env("AWS_PROFILE", name);
        run.env_remove("AWS_ACCESS_KEY_ID")
            .env_remove("AWS_SECRET_ACCESS_KEY")
    };
    as_profile("fleet").ok();
    assert_says(
        &site.bucket.authorization(),
        &["KEY-OF-fleet/", "/eu-north-1/"],
    );

    site.store.set(|_| Some(Way::Denied));
    assert_says(
        &as_profile("sso").fails(1),
        &["sso_session", "not supported"],
    );
    assert_says(&as_profile("typo").fails(1), &["no AWS profile \"typo\""]);
    assert!(site.store.log().is_empty());
    assert_says(
        &as_profile("fleet").fails(1),
        &["403", "AccessDenied", "profile \"fleet\""],
    );
}
