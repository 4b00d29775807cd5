//! `node --config`, and logs as JSON.

use serde_json::Value;
use tenprint_testkit::{Signal, free_address, wait_until};

use crate::sandbox;

#[test]
fn flags_come_before_the_environment_and_that_before_the_file() {
    let sandbox = sandbox();
    let [in_file, in_environment, in_flag] = [(); 3].map(|()| free_address());
    let text = format!(
        "\u{feff}# A node\r\n\r\ndata = 'data'\r\nzone = 'zoné'\r\nlog-format = 'json'\r\nlisten = '{in_file}'"
    );
    sandbox.write(
        "etc/node.toml",
        Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)),
    );
    let node = || sandbox.run(["node", "--verbose", "--config", "etc/node.toml"]);
    let with_variable = || node().env("TENPRINT_LISTEN", &in_environment);

    for (run, address) in [
        (node(), &in_file),
        (with_variable(), &in_environment),
        (with_variable().args(["--listen", &in_flag]), &in_flag),
    ] {
        let mut running = run.spawn();
        wait_until("the node to serve", || running.stderr().contains(address));
        sandbox.run(["cluster", "init", "--cluster", address]).ok();
        let status = sandbox
            .run(["cluster", "status", "--cluster", address])
            .json();
        assert_eq!(status["nodes"][0]["zone"], "zoné");
        running.signal(Signal::TERM);
        for line in running.wait().expect(0).stderr.lines() {
            let event: Value = serde_json::from_str(line).unwrap();
            assert!(
                event["level"] == "INFO" && event["message"].is_string(),
                "{line}"
            );
        }
    }
    assert!(sandbox.path("etc/data/format").exists());
}

#[test]
fn a_bad_file_stops_the_node_before_it_touches_anything() {
    let sandbox = sandbox();
    let node = || sandbox.run(["node", "--config", "node.toml"]);
    assert!(node().fails(2).contains("No such file"));
    sandbox.write("node.toml", "data = 'data'\nlisen = 'a:1'\n");
    let message = node().fails(2);
    assert!(
        message.contains("\"node.toml\": line 2: unknown key `lisen`"),
        "{message}"
    );
    let event: Value = serde_json::from_str(&node().arg("--log-format=json").fails(2)).unwrap();
    assert_eq!(event["level"], "ERROR");
    sandbox.write("node.toml", "");
    assert!(node().fails(2).contains("give --data"));
    assert!(!sandbox.path("data").exists());
}
