//! Mutated and random text is accepted or refused with a message, and never panics.

use pilotlight::Pilotlight;
use proptest::prelude::*;
use proptest::sample::{Index, select};

const SAMPLE: &str = include_str!("../../examples/demo.json5");
const PIECES: &str = r#"{ } [ ] , : ' " \ // /* {{ }} {{- {{end}} {{else}} {{.A}} é “ -1 1e999 NaN null
    99999999999999999999 jobs: name: when: health: restart: deploy: checks: services: port: interval: cron:"#;

fn piece() -> impl Strategy<Value = String> {
    prop_oneof![4 => select(PIECES.split(' ').collect::<Vec<_>>()).prop_map(str::to_owned), 1 => "(?s).{0,3}"]
}

fn assert_answered(text: &str) {
    if let Err(error) = Pilotlight::new().validate(text) {
        assert!(error.to_string().starts_with("error: "), "{error}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_mutated_configuration_is_answered(edits in prop::collection::vec((any::<Index>(), 0..9usize, piece()), 1..4)) {
        let mut text = SAMPLE.to_owned();
        for (place, length, piece) in edits {
            let start = text.floor_char_boundary(place.index(text.len()));
            text.replace_range(start..text.floor_char_boundary(start + length), &piece);
        }
        assert_answered(&text);
    }

    #[test]
    fn random_text_is_answered(pieces in prop::collection::vec(piece(), 0..20)) {
        assert_answered(&pieces.concat());
    }
}
