//! The simulator, as its users run it.

use std::{
    env,
    process::{Command, Output},
};

use serde_json::Value;

fn simulate(arguments: &str) -> Output {
    let program = env::var_os("CARGO_BIN_EXE_tenprint-sim").expect("cargo runs this test");
    let mut command = Command::new(program);
    command.args(arguments.split(' ')).output().unwrap()
}

fn passing_report(arguments: &str) -> Value {
    let output = simulate(&format!("--json {arguments}"));
    assert!(output.status.success(), "{output:?}");
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
fn the_same_seeds_give_the_same_history_in_two_processes() {
    let first = passing_report("--seeds 2 --seconds 6");
    assert_eq!(passing_report("--seeds 2 --seconds 6 --jobs 2"), first);
    assert_eq!(first["violations"], 0);
    assert!(first["faults_injected"].as_u64().unwrap() >= 20, "{first}");
    assert!(
        first["simulated_seconds"].as_f64().unwrap() >= 12.0,
        "{first}"
    );
    for step in ["claims", "commits", "drops", "fences", "moves"] {
        assert!(first["work"][step].as_u64() > Some(0), "no {step}: {first}");
    }
}

#[test]
fn another_seed_gives_another_history_and_a_log_does_not() {
    let hash = |more| passing_report(&format!("--seconds 1 {more}"))["history_hash"].clone();
    let first = hash("--seed 11");
    assert_eq!(hash("--seed 11 --log info"), first);
    assert_ne!(hash("--seed 12"), first);
}

#[test]
fn wrong_usage_is_refused_with_its_cause() {
    let mut cases = vec![
        ("--dir /no/such/folder", "--dir"),
        ("--log a=loud", "--log"),
    ];
    if !cfg!(feature = "planted-bugs") {
        cases.push(("--plant no-fsync", "no planted bugs"));
    }
    for (arguments, cause) in cases {
        let output = simulate(arguments);
        assert_eq!(output.status.code(), Some(2), "{output:?}");
        assert!(
            String::from_utf8_lossy(&output.stderr).contains(cause),
            "{output:?}"
        );
    }
}
