//! Go's templates over the environment, with ContainerPilot's functions.

use super::with_file;
use crate::support::Ran;

const VARIABLES: [(&str, &str); 5] =
    [("PAIR", "a=b"), ("LIST", " a,b,c "), ("COUNT", "3"), ("WORD", "abc"), ("EMPTY", "")];

fn render(template: &str) -> Ran {
    with_file(template, &VARIABLES, &["-config", "app.json5", "-template"])
}

#[track_caller]
fn assert_renders(cases: &[(&str, &str)]) {
    for (template, expected) in cases {
        assert_eq!(render(template).ok(), *expected, "{template}");
    }
}

#[test]
fn an_unset_name_is_the_empty_string_however_it_is_reached() {
    assert_renders(&[
        ("[{{ .UNSET }}{{ $.UNSET }}{{ env `UNSET` }}{{ index . `UNSET` }}]", "[]"),
        ("[{{ range loop 2 }}{{ index $ (printf `PORT_%d` .) }}{{ end }}]", "[]"),
        ("{{ eq .UNSET `` }} {{ len .UNSET }} {{ printf `%q` .UNSET }}", "true 0 \"\""),
        ("{{ define `part` }}[{{ .UNSET }}]{{ end }}{{ template `part` . }}", "[]"),
    ]);
}

#[test]
fn a_value_may_contain_an_equals_sign() {
    assert_renders(&[("{{ .PAIR }} {{ env `PAIR` }}", "a=b a=b")]);
}

#[test]
fn default_stands_in_for_what_is_unset_or_empty() {
    assert_renders(&[("{{ .UNSET | default 80 }} {{ .EMPTY | default `x` }} {{ default `x` .WORD }}", "80 x abc")]);
}

#[test]
fn split_trims_and_join_joins() {
    assert_renders(&[
        ("{{ .LIST | split `,` | join `:` }}", "a:b:c"),
        ("{{ split `,` .EMPTY | len }} {{ split `,` ` ` | len }}", "0 0"),
        ("{{ index (split `,` .LIST) 1 }}", "b"),
    ]);
}

#[test]
fn replacements_are_literal_or_by_pattern() {
    assert_renders(&[
        ("{{ replaceAll `.` `-` `a.b.c` }}", "a-b-c"),
        ("{{ `ab ab` | regexReplaceAll `(a)(b)` `$2${1}x` }}", "bax bax"),
    ]);
}

#[test]
fn loop_counts_up_or_down_from_numbers_or_strings() {
    assert_renders(&[
        ("{{ loop 3 }} {{ loop 0 }} {{ loop 2 5 }} {{ loop 5 2 }}", "[0 1 2] [] [2 3 4] [5 4 3]"),
        ("{{ loop .COUNT }} {{ loop `1` .COUNT }}", "[0 1 2] [1 2]"),
    ]);
}

#[test]
fn a_loop_takes_its_bound_from_the_environment() {
    let text = "{jobs: [\n{{ range loop .N }}{name: 'job{{ . }}'},{{ end }}\n]}";
    let validate = |count| with_file(text, &[("N", count)], &["validate", "app.json5"]);
    assert_eq!(validate("3").ok(), "app.json5 is valid: 3 jobs\n");
    validate("abc").fails(1, &["app.json5:2:10:", "loop", "\"abc\""]);
}

#[test]
fn blocks_nest_and_chain() {
    assert_renders(&[
        ("{{if .WORD}}{{if .UNSET}}a{{else if .WORD}}b{{end}}{{end}}c", "bc"),
        ("{{if .UNSET}}{{if .UNSET}}a{{else if .WORD}}b{{else}}x{{end}}{{end}}c", "c"),
        ("a {{- with .UNSET -}} b {{- else -}} c {{- end -}} d", "acd"),
        (r#"{{/* {{ if }} it's */}}{{ "\"}}{{ end" }}{{ `}}{{ if \` }}{{ '"' }}"#, r#""}}{{ end}}{{ if \34"#),
    ]);
}

#[test]
fn an_unbalanced_block_is_an_error_and_not_a_shorter_file() {
    render("a\n{{ if .UNSET }}b\n{{ range loop 1 }}{{ end }}").fails(1, &["app.json5:2:1:", "`if` has no `{{ end }}`"]);
    render("a\n{{- end }}b").fails(1, &["app.json5:2:1:", "`end` belongs to no"]);
    render("a\n{{else}}b").fails(1, &["app.json5:2:1:", "`else` belongs to no"]);
    render("{{if 1}}a{{else}}b\n{{else}}c{{end}}d").fails(1, &["app.json5:2:1:", "`else` belongs to no"]);
}

#[test]
fn a_faulty_template_is_a_located_error() {
    let cases = [
        ("{{ defualt 1 .A }}", "defualt"),
        ("{{ .A ", "template"),
        ("{{ split `,` }}", "expected 2 arguments"),
        ("{{ regexReplaceAll `(` `` `` }}", "regexReplaceAll"),
        ("{{ loop 99999999999 }}", "limit"),
        ("{{ index (loop 1) 1 }}", "out of range"),
    ];
    for (action, cause) in cases {
        render(&format!("first\nsecond {action}")).fails(1, &["app.json5:2:", cause]);
    }
}
