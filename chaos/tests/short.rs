//! Short fault runs. They use the `tenprint` binary that `cargo test --workspace` builds.

use std::{env, ffi::OsString, fs, process::Command};

use serde_json::Value;
use tenprint_testkit::{Run, Sandbox};

fn program() -> OsString {
    env::var_os("CARGO_BIN_EXE_tenprint-chaos").expect("cargo runs this test")
}

fn chaos(sandbox: &Sandbox, arguments: &[&str]) -> Run {
    let command = Command::new(program());
    Run::new(command)
        .args(arguments)
        .arg("--json")
        .arg("--out")
        .arg(sandbox.path("out"))
}

fn sandbox() -> Sandbox {
    Sandbox::new(program())
}

#[test]
fn a_run_with_every_kind_of_fault_finds_no_violation() {
    let sandbox = sandbox();
    let report: Value = chaos(
        &sandbox,
        &[
            "--setup",
            "tiny,tls,bucket,copy",
            "--duration",
            "15s",
            "--timeline",
        ],
    )
    .ok()
    .json();
    assert_eq!(report["violations"], 0, "{report}");
    for figure in ["operations", "faults_injected", "longest_outage_ms"] {
        assert!(report[figure].as_u64() > Some(0), "{figure} in {report}");
    }
    for command in ["backup", "prune", "check", "restore", "copy"] {
        assert!(
            report["commands"][command].as_u64() > Some(0),
            "{command} in {report}"
        );
    }
    for (kind, reason) in report["faults_not_run"].as_object().unwrap() {
        tenprint_testkit::can(&format!("inject {kind} ({reason})"), false);
    }
    let page = fs::read_to_string(sandbox.path("out/seed-1/timeline.html")).unwrap();
    assert!(page.contains("Seed 1: passed") && page.contains("class=\"fault\""));
}

#[test]
fn wrong_usage_is_refused_before_anything_starts() {
    let sandbox = sandbox();
    for (arguments, hint) in [
        (["--faults", "kill,flood"], "partition"),
        (["--faults", "kill,failover"], "give it alone"),
        (["--setup", "tiny,medium"], "give one of"),
        (["--setup", "two-versions"], "needs --old-binary"),
        (["--duration", "0s"], "2s to 1h"),
        (["--binary", "/nowhere"], "/nowhere is missing"),
    ] {
        let refusal = chaos(&sandbox, &arguments).fails(2);
        assert!(refusal.contains(hint), "{refusal}");
    }
}
