//! A repository in S3, on a server that shares no code with the client.

use std::fs;

use tenprint_testkit::{data, tree};

use crate::{
    figure,
    s3_server::{Fault, S3Server},
    sandbox,
};

#[test]
fn backup_restore_check_and_prune_work_with_ranged_reads_and_paged_listings() {
    let sandbox = sandbox();
    let Some(server) = S3Server::new(&sandbox) else {
        return;
    };
    server.run(&["snapshots"]).fails(10);
    server.run(&["init"]).ok();
    server.run(&["init"]).fails(1);
    let no_bucket = server.run(&["init", "--repo", "s3://absent"]).fails(1);
    assert!(no_bucket.contains("s3://absent"), "{no_bucket}");

    data::tree(&sandbox.path("tree"), 1, 60, 200_000);
    sandbox.write("tree/small", "small");
    let summary = server.run(&["backup", "tree"]).json();
    server.run(&["restore", "latest", "--target", "out"]).ok();
    tree::assert_same(sandbox.path("tree"), sandbox.path("out/tree"));
    let one = server
        .run(&["restore", "latest", "--target", "one", "--include", "small"])
        .json();
    assert_eq!(fs::read(sandbox.path("one/tree/small")).unwrap(), b"small");
    assert!(
        figure(&one, "bytes_downloaded") < (1 << 20) + (128 << 10),
        "{one}"
    );
    let requests = std::mem::take(&mut server.traffic.lock().unwrap().requests);
    let mut reads = requests
        .iter()
        .filter(|request| request.starts_with("GET /bucket/some/prefix/containers/"));
    assert!(reads.clone().count() > 4 && reads.all(|request| request.contains("range: bytes=")));

    server.run(&["check", "--read-data"]).ok();
    server
        .run(&["forget", summary["snapshot_id"].as_str().unwrap()])
        .ok();
    server.run(&["prune"]).ok();
    assert_eq!(server.container_bytes(), 0);
}

#[test]
fn refusals_lost_answers_and_an_outage_cost_only_time() {
    let sandbox = sandbox();
    let Some(mut server) = S3Server::new(&sandbox) else {
        return;
    };
    server.run(&["init", "--no-encryption"]).ok();
    sandbox.write("tree/file", data::bytes(1, 3 << 20));
    let failpoints = sandbox.failpoints();
    failpoints.set("writer-before-upload");
    let backup = server.run(&["backup", "tree", "--json"]);
    let backup = backup.failpoints(&failpoints).spawn();
    failpoints.wait_until_reached("writer-before-upload");
    server.close();
    failpoints.clear("writer-before-upload");
    tenprint_testkit::wait_until("an upload to fail", || backup.stderr().contains("retry 2"));
    let faults = [Fault::Refused, Fault::Refused, Fault::AnswerLost];
    server.traffic.lock().unwrap().faults.extend(faults);
    server.open();

    let summary = backup.wait().expect(0).json();
    assert!(server.traffic.lock().unwrap().faults.is_empty());
    assert_eq!(figure(&summary, "bytes_uploaded"), server.container_bytes());
    server.run(&["restore", "latest", "--target", "out"]).ok();
    tree::assert_same(sandbox.path("tree"), sandbox.path("out/tree"));

    server.close();
    let unreachable = server.run(&["snapshots"]).fails(1);
    assert!(
        unreachable.contains("s3://bucket/some/prefix") && unreachable.contains("refused"),
        "{unreachable}"
    );
}
