//! `tenprint index`, on the embedded default.

use std::io::Read;

use serde_json::json;
use tenprint_testkit::{Signal, data, wait_until};

use crate::{assert_says, sandbox};

const A: &str = "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa";
const B: &str = "0123456789abcdef0123456789abcdef01234567";
const C: &str = "ffffffffffffffffffffffffffffffffffffffff";

#[test]
fn the_first_value_wins_and_answers_keep_the_input_order() {
    let sandbox = sandbox();
    let index = |action, input: String| sandbox.run(["index", action, "-"]).stdin(input);
    let inserted = index("insert", format!("{C} {}\n{A} 1\n{A} 2\n", u64::MAX)).json();
    assert_eq!(inserted, json!({ "inserted": 2, "existing": 1 }));

    let asked = format!("{C}\n{B}\n{}\n{C}\n", A.to_uppercase());
    let answers = format!("{C} {0}\n{B} -\n{A} 1\n{C} {0}\n", u64::MAX);
    assert_eq!(index("query", asked.clone()).ok().stdout(), answers);
    assert_eq!(
        index("query", asked).json(),
        json!({ "found": 3, "missing": 1 })
    );

    let elsewhere = index("query", A.into()).args(["--space", "other"]).ok();
    assert_eq!(elsewhere.stdout(), format!("{A} -\n"));
    assert_says(&elsewhere.stderr, &["no space named \"other\""]);

    assert_eq!(
        index("remove", format!("{C}\n{B}\n{C}")).json(),
        json!({ "removed": 1, "missing": 2 })
    );
    assert_eq!(
        sandbox.run(["index", "dump"]).json(),
        json!([{ "fingerprint": A, "value": 1 }])
    );
}

#[test]
fn a_repository_s_space_cannot_be_made_from_outside() {
    let sandbox = sandbox();
    let index = |action| {
        sandbox
            .run(["index", action, "-", "--space", "repository/x"])
            .stdin(A)
    };
    assert_says(&index("insert").fails(1), &["only backup commands"]);
    assert_says(&index("query").ok().stderr, &["no space named"]);
}

#[test]
fn an_empty_variable_is_as_good_as_none() {
    let sandbox = sandbox();
    let mut dump = sandbox.run(["index", "dump"]);
    for name in [
        "CERTS",
        "CLUSTER",
        "INDEX_DIR",
        "INSECURE",
        "LOG_FORMAT",
        "PATIENCE",
    ] {
        dump = dump.env(&format!("TENPRINT_{name}"), "");
    }
    assert_eq!(dump.json(), json!([]));
}

#[test]
fn lists_read_the_same_however_they_were_saved() {
    let sandbox = sandbox();
    let text = format!(
        "# why\r\n\r\n{} 7\r\n\\{B}  a\\nb\r\n{C} *c",
        A.to_uppercase()
    );
    let utf16 = "\u{feff}"
        .encode_utf16()
        .chain(text.encode_utf16())
        .flat_map(u16::to_le_bytes);
    for (space, saved) in [
        ("bom", format!("\u{feff}{text}").into_bytes()),
        ("utf16", utf16.collect()),
    ] {
        sandbox.write("list", saved);
        sandbox
            .run(["index", "insert", "list", "--space", space])
            .ok();
        let dump = sandbox.run(["index", "--space", space, "dump"]).ok();
        assert_eq!(dump.stdout(), format!("{B} 0\n{A} 7\n{C} 0\n"));
    }
}

#[test]
fn a_bad_line_is_named_and_nothing_after_it_is_applied() {
    let sandbox = sandbox();
    sandbox.write("list", format!("{A} 1\n\nxyz\x1b[2J\n{B} 2\n"));
    let message = sandbox.run(["index", "insert", "list"]).fails(1);
    assert_says(
        &message,
        &["\"list\"", "line 3", "40 hex digits", "after 1 of"],
    );
    assert!(!message.contains('\x1b'));
    assert_eq!(
        sandbox.run(["index", "dump"]).ok().stdout(),
        format!("{A} 1\n")
    );

    let mixed = sandbox
        .run(["index", "insert", "-"])
        .stdin(format!("{A} 1\n{B}  2\n"));
    assert_says(&mixed.fails(1), &["line 2 is ambiguous"]);
    assert_says(
        &sandbox.run(["index", "query", "nowhere"]).fails(1),
        &["\"nowhere\"", "No such file"],
    );
    assert_says(
        &sandbox.run(["index", "dump", "--space", ""]).fails(2),
        &["space name is empty"],
    );
}

#[test]
fn a_second_process_waits_and_a_closed_pipe_ends_the_first_quietly() {
    let sandbox = sandbox();
    let entries = data::entries(1, 20_000);
    sandbox
        .run(["index", "insert", "-"])
        .stdin(data::lines(&entries))
        .ok();

    // It fills the pipe, and then sits on the index.
    let mut holder = sandbox.run(["index", "dump"]).pipe_stdout().spawn();
    let mut pipe = holder.stdout_pipe();
    pipe.read_exact(&mut [0; 40]).unwrap();
    let [mut impatient, patient] = [(); 2].map(|()| sandbox.run(["index", "dump"]).spawn());
    for waiter in [&impatient, &patient] {
        wait_until("the holder to be named", || {
            waiter.stderr().contains(&holder.id().to_string())
        });
    }
    impatient.signal(Signal::INT);
    impatient.wait().expect(130);

    drop(pipe);
    assert_eq!(holder.wait().expect(141).stderr, "");
    assert!(patient.wait().expect(0).stdout() == data::dump(&entries));
}

#[test]
fn one_command_can_feed_another_on_the_same_embedded_index() {
    let sandbox = sandbox();
    sandbox
        .run(["index", "insert", "-"])
        .stdin(data::lines(&data::entries(1, 20_000)))
        .ok();
    let mut dump = sandbox.run(["index", "dump"]).pipe_stdout().spawn();
    let remove = sandbox.run(["index", "remove", "-"]);
    let removed = remove
        .configure(|command| command.stdin(dump.stdout_pipe()))
        .json();
    assert_eq!(removed["removed"], 20_000);
    dump.wait().expect(0);
}
