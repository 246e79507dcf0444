//! `include`.

use crate::support::Sandbox;

#[test]
fn files_are_merged_in_the_order_of_their_names_and_read_again_at_a_reload() {
    let sandbox = Sandbox::new();
    sandbox
        .write("conf.d/20-last.json5", "{jobs: [{name: 'web', env: {B: 'last'}, shell: 'echo $A $a $B $C > seen'}]}");
    sandbox.write(
        "conf.d/10-first.json5",
        "{include: '../more.json5', jobs: [{name: 'web', env: {a: 'low', B: 'first'}}]}",
    );
    sandbox.write("more.json5", "{jobs: {name: 'web', env: {C: '{{ .X }}'}}}");
    sandbox.write("conf.d/.hidden.json5", "not JSON");
    let config = "{include: ['conf.d/*.json5', 'none/*'], jobs: [{name: 'web', exec: 'false', env: {A: 'main'}}, {name: 'stay'}]}";
    let mut supervisor = sandbox.start_with(config, |command| _ = command.env("X", "template"));
    assert_eq!(sandbox.await_lines("seen", 1), ["main low last template"]);

    sandbox.write("conf.d/30-new.json5", "{jobs: [{name: 'new', exec: 'touch added'}]}");
    sandbox.cli(&["reload"]).ok();
    sandbox.await_file("added");
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn every_map_of_variables_keeps_its_case() {
    let sandbox = Sandbox::new();
    sandbox.write("one", "1");
    sandbox.write("two", "2");
    let maps = |names: [&str; 3], value: &str, file: &str| {
        let [a, b, c] = names;
        format!("name: 'a', env: {{{a}: {value}}}, envDefaults: {{{b}: {value}}}, envFromFile: {{{c}: '{file}'}}")
    };
    sandbox.write("more.json5", format!("{{jobs: [{{{}}}]}}", maps(["a", "b_b", "c"], "2", "two")));
    let job = maps(["A", "BB", "C"], "1", "one") + ", shell: 'echo $A$a $BB$b_b $C$c > seen'";
    assert_eq!(sandbox.start(&format!("{{include: 'more.json5', jobs: [{{{job}}}]}}")).wait(), 0);
    assert_eq!(sandbox.read("seen"), "12 12 12\n");
}

#[test]
fn an_error_names_the_file_that_has_it() {
    let sandbox = Sandbox::new();
    sandbox.write("main.json5", "{include: ['a.json5', 'b.json5'],\n jobs: [{name: 'web'}]}");
    sandbox.write("a.json5", "{}");
    for (text, parts) in [
        ("{jobs: [\n{name: 'web', exce: 'x'}]}", ["b.json5:2:", "`exec`"]),
        ("{jobs: [", ["b.json5:1:", "ends too early"]),
        ("{include: 'main.json5'}", ["b.json5:1:", "cycle"]),
        ("{include: 'absent.json5'}", ["b.json5:1:", "cannot read absent.json5"]),
        ("[]", ["b.json5", "is an object"]),
    ] {
        sandbox.write("b.json5", text);
        sandbox.cli(&["validate", "main.json5"]).fails(1, &parts);
    }
}
