//! The file: its errors, its limits, and the ways in which it is saved.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use serde_json::json;

use crate::support::Sandbox;

const SAMPLE: &str = "\
[supervisord]
environment=A=\"1,2\",B=x ; note
[group:site]
programs=web
[program:web]
command=echo 'café %(process_num)02d' {{x}} %(ENV_A)s
  100%%
numprocs=2
process_name=web%(process_num)d
[eventlistener:ear]
command=cat
events=TICK_5
";

#[test]
fn a_file_reads_the_same_however_it_is_saved() {
    let (sandbox, windows) = (Sandbox::new(), format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n")));
    let wide = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [
        SAMPLE.into(),
        SAMPLE.trim_end().replace("  ", "\t").into(),
        SAMPLE.replace('\n', "\r").into(),
        wide,
        windows.into_bytes(),
    ] {
        sandbox.write("any", bytes);
        let job = sandbox.cli(&["migrate", "any"]).json()["jobs"][2].take();
        assert_eq!(
            (&job["name"], &job["exec"]),
            (&json!("site:web1"), &json!(["echo", "café 01", "{{`{{`}}x}}", "1,2", "100%"]))
        );
    }
    sandbox.write("any", Vec::from_iter(SAMPLE.chars().map(|character| character as u8)));
    sandbox.cli(&["validate", "any"]).fails(1, &["any:6:", "not UTF-8"]);
}

#[test]
fn errors_and_warnings_name_their_place() {
    let sandbox = Sandbox::new();
    sandbox.write("main.conf", "[include]\nfiles=*.ini\n");
    for (lines, code, complaint) in [
        ("startsecs=soon", 1, "whole number"),
        ("user=%(ENV_ABSENT)s", 1, "ABSENT is not set"),
        ("directory=100%", 1, "write `%%`"),
        ("environment=A=a@b", 1, "needs its quotes"),
        ("numprocs=2", 1, "process_name"),
        ("numprocs=99999999999", 1, "limit of 50000"),
        ("directory=%(program_name)999999999s", 1, "no width up to"),
        ("stray words", 1, "expected `key=value`"),
        ("autorestrat=true", 0, "did you mean `autorestart`?"),
        ("[inet_http_server]", 0, "no XML-RPC"),
        ("[fcgi-program:x]", 0, "is not run"),
    ] {
        sandbox.write("a.ini", format!("[program:a]\ncommand=true\n{lines}\n"));
        sandbox.cli(&["validate", "main.conf"]).fails(code, &["a.ini:3:", complaint]);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, cases: 2000, ..ProptestConfig::default() })]

    #[test]
    fn a_mutated_file_is_answered(edits in prop::collection::vec((any::<Index>(), 0..9usize, piece()), 1..5)) {
        let mut text = SAMPLE.to_owned();
        for (place, length, piece) in edits {
            let start = text.floor_char_boundary(place.index(text.len()));
            text.replace_range(start..text.floor_char_boundary(start + length), &piece);
        }
        if let Err(error) = pilotlight::Pilotlight::new().validate(&text) {
            prop_assert!(error.to_string().starts_with("error: "), "{}", error);
        }
    }
}

fn piece() -> impl Strategy<Value = String> {
    let pieces = "% %( )s )d .9 - [ ] = : ; # ' \" \\ , \n \n\t é \u{a0} -9223372036854775808 \n[DEFAULT]\n \nnumprocs_start= \nstdout_logfile=";
    prop_oneof![4 => select(pieces.split(' ').collect::<Vec<_>>()).prop_map(str::to_owned), 1 => "(?s).{0,3}"]
}
