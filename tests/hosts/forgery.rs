//! A stolen host lies about content, dates and names.

use std::fs;

use jiff::{SignedDuration, Timestamp};
use tenprint_repository::container::{Content, Piece, Slice};
use tenprint_testkit::data;

use crate::{
    fleet::{Fleet, number, text},
    thief::{Steps, Thief},
};

const FORESEEN: &[u8] = b"root:x:0:0";
const OTHER: &[u8] = b"evil:x:0:0";
const ZEROS: Piece = Piece::Literal {
    length: FORESEEN.len() as u32,
};

fn days_from_now(days: i64) -> Option<Timestamp> {
    Some(Timestamp::now() + SignedDuration::from_hours(24 * days))
}

#[track_caller]
fn assert_gives_no_bytes(fleet: &Fleet, snapshot: &str, path: &str) {
    let target = format!("out-{snapshot}");
    let restored = fleet
        .admin(&format!("restore {snapshot} --target {target}"))
        .output();
    assert_ne!(restored.code, 0);
    let left = fs::read(fleet.sandbox.path(target).join(path)).unwrap_or_default();
    assert!(left.is_empty(), "{left:?}");
    let dumped = fleet
        .admin(&format!("dump {snapshot} /{path}"))
        .output()
        .expect(1);
    assert!(dumped.stdout.is_empty() && dumped.stderr.contains("does not have its fingerprint"));
}

fn poison_is_named_never_restored_and_healed(content: Content, lie: impl Fn(&Thief) -> Piece) {
    let fleet = Fleet::of(&["victim"]);
    let key = fleet.enrol("stolen");
    fleet.sandbox.write("other", OTHER);
    fleet.admin("backup other").ok();
    fleet.admin("check --read-data-subset new").ok();
    let thief = Thief::of(&fleet, "stolen");
    thief.poison(FORESEEN, content, lie(&thief));
    fleet.sandbox.write("victim/passwd", FORESEEN);
    fleet.sandbox.write("victim/sound", data::bytes(1, 300_000));
    let poisoned = fleet.back_up("victim");
    assert_gives_no_bytes(&fleet, &poisoned, "victim/passwd");

    let checked = fleet.admin("check --read-data-subset new --repair --json");
    let checked = checked.output().expect(1).json();
    let suspects = checked["suspects"].as_array().unwrap();
    assert!(suspects.len() == 1 && suspects[0]["host"] == "stolen" && suspects[0]["key"] == *key);
    assert_eq!(checked["damaged_snapshots"][0]["id"], *poisoned);

    fleet.back_up("victim");
    fleet.assert_restores("victim");
    fleet
        .admin(&format!("forget {poisoned} --prune --max-unused 0"))
        .ok();
    fleet.admin("check --read-data").ok();
}

#[test]
fn wrong_bytes_under_a_fingerprint() {
    poison_is_named_never_restored_and_healed(Content::Data, |_| ZEROS);
}

#[test]
fn wrong_bytes_that_pose_as_a_listing() {
    poison_is_named_never_restored_and_healed(Content::Metadata, |_| ZEROS);
}

#[test]
fn wrong_bytes_that_are_a_slice_of_a_password_holders_chunk() {
    poison_is_named_never_restored_and_healed(Content::Data, |thief| {
        let (base, container) = thief.look_up(OTHER);
        Piece::Slice(Slice {
            container,
            base,
            offset: 0,
            length: OTHER.len() as u32,
        })
    });
}

#[test]
fn a_container_that_is_planted_before_its_forwarding_record_costs_no_data() {
    let fleet = Fleet::of(&["stolen"]);
    let files = [
        ("kept", FORESEEN.to_vec()),
        ("1", data::bytes(1, 9000)),
        ("2", data::bytes(2, 9000)),
    ];
    files
        .iter()
        .for_each(|(name, bytes)| drop(fleet.sandbox.write(format!("c/{name}"), bytes)));
    fleet.admin("backup c").ok();
    let thief = Thief::of(&fleet, "stolen");
    let (fingerprint, first) = thief.look_up(FORESEEN);
    // Two compactions, so that the bytes lie two records away.
    for name in ["1", "2"] {
        fs::remove_file(fleet.sandbox.path("c").join(name)).unwrap();
        fleet.admin("backup c").ok();
        let pruned = fleet
            .admin("forget --keep-last 1 --prune --max-unused 0")
            .json();
        assert_eq!(pruned["prune"]["containers_compacted"], 1, "{pruned}");
    }
    let snapshot = fleet.snapshots().remove(0).0;
    thief.upload(first, Content::Data, &[(fingerprint, ZEROS)]);
    assert_gives_no_bytes(&fleet, &snapshot, "c/kept");
    let said = fleet.admin("check --read-data").output().expect(1).stdout();
    assert!(
        said.contains("\"stolen\"")
            && said.contains(&format!("{} has been compacted", first.path())),
        "{said}"
    );

    for _ in 0..2 {
        fleet.admin("prune --max-unused 0").ok();
    }
    _ = fs::remove_file(fleet.sandbox.path("repo").join(first.path().as_ref()));
    assert_eq!(fleet.admin("dump latest /c/kept").ok().stdout, FORESEEN);
    fleet.admin("check --read-data").ok();
}

#[test]
fn a_forged_host_name_pushes_no_snapshot_out() {
    let fleet = Fleet::of(&["victim", "stolen"]);
    fleet.sandbox.write("etc/file", "content");
    let [victims, _] = ["victim", "stolen"]
        .map(|host| text(&fleet.host(host, "backup etc").json()["snapshot_id"]));
    let thief = Thief::of(&fleet, "stolen");
    thief.forge("victim", None, Steps::CommitAndPublish);
    let last = thief.forge("victim", None, Steps::OnlyCommit);
    fleet.admin("prune").ok();
    assert_eq!(
        fleet
            .snapshots()
            .iter()
            .filter(|it| it.1 == "stolen")
            .count(),
        3
    );
    fleet.admin("forget --keep-last 1 --group-by paths").ok();
    assert_eq!(
        fleet.snapshots(),
        [(victims, "victim".into()), (last, "stolen".into())]
    );
}

#[test]
fn a_forged_date_pushes_no_snapshot_out_even_after_a_rebuild() {
    let fleet = Fleet::of(&["stolen"]);
    fleet.sandbox.write("stolen/file", "content");
    let [surplus, honest] = [(); 2].map(|()| fleet.back_up("stolen"));
    let thief = Thief::of(&fleet, "stolen");
    let forged = [
        thief.forge("stolen", days_from_now(400), Steps::CommitAndPublish),
        thief.forge("stolen", days_from_now(-2), Steps::OnlyCommit),
        thief.forge("stolen", days_from_now(-1), Steps::CommitAndPublish),
        thief.forge("stolen", None, Steps::OnlyPublish),
    ];
    fleet.admin("prune").ok();
    for _ in 0..2 {
        let checked = fleet
            .admin("check --repair --json")
            .output()
            .expect(1)
            .json();
        let mut disputed = Vec::from_iter(
            checked["disputed_snapshots"]
                .as_array()
                .unwrap()
                .iter()
                .map(text),
        );
        disputed.sort_by_key(|id| forged.iter().position(|it| it == id));
        assert_eq!((disputed, number(&checked["errors"])), (forged.to_vec(), 4));
    }
    let tagged = fleet.admin(&format!("tag --add x {}", forged[0])).fails(1);
    assert!(tagged.contains("disputed"), "{tagged}");

    let forgotten = fleet.admin("forget --keep-last 1 --json").ok();
    assert_eq!(
        forgotten.json()["removed_ids"],
        serde_json::json!([surplus])
    );
    assert!(forged.iter().all(|id| forgotten.stderr.contains(id)));

    fleet.admin("rebuild-index").ok();
    for rule in ["--keep-within 1h", "--keep-daily 1", "--keep-last 1"] {
        fleet.admin(&format!("forget {rule}")).ok();
        assert_eq!(fleet.snapshots()[0].0, honest, "{rule}");
    }
    // An honest snapshot still makes way for the next.
    fleet.back_up("stolen");
    fleet.admin("forget --keep-last 1").ok();
    assert_ne!(fleet.snapshots()[0].0, honest);
}

#[test]
fn a_planted_stamp_is_named_and_uses_up_no_generations() {
    let fleet = Fleet::of(&["a"]);
    fleet.sandbox.write("a/file", "content");
    fleet.back_up("a");
    for (name, line) in [
        ("1-999999", "backup a"),
        ("1048574-1", "backup a"),
        ("1048574-1", "rebuild-index"),
    ] {
        let stamp = fleet.sandbox.write(format!("repo/stamps/{name}"), "");
        assert!(
            fleet
                .admin(line)
                .fails(1)
                .contains(&format!("stamps/{name}")),
            "{line}"
        );
        fs::remove_file(stamp).unwrap();
    }
    fleet.back_up("a");
}
