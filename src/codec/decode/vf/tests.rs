use super::*;
use crate::codec::bits::cpu::PORTABLE;
use crate::codec::dictionary::base::Dictionary;
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::codec::dictionary::phrases::Phrases;
use crate::codec::encode::local::{BlockParser, Effort, ParseTables};
use crate::codec::encode::vf::write_imports;
use crate::codec::head::Coding;

fn sample() -> (Vec<u8>, Phrasebook, Vec<u8>) {
    let mut rng = fastrand::Rng::with_seed(8);
    let words: Vec<Vec<u8>> =
        (0..60).map(|i| (0..2 + i * i / 20).map(|_| rng.alphabetic() as u8).collect()).collect();
    let text: Vec<u8> =
        (0..900).flat_map(|_| words[rng.usize(..60) * rng.usize(..60) / 60].clone()).collect();
    let phrases = Phrases::new((0..=255).map(|byte| vec![byte]).chain(words.into_iter().step_by(2)));
    let effort = Effort {
        lead: crate::codec::encode::repair::CLEAR_LEAD,
        reparses: 1,
        local_parses: 0,
        max_rules: 999,
        max_symbols: 999,
        max_rule_len: 2048,
        min_saving: 1,
    };
    let parsed =
        BlockParser::default().parse(&text, &phrases, &ParseTables::new(&phrases, usize::MAX), effort);
    assert!(parsed.spans.len() > 20);
    let body = write_imports(&parsed, Default::default(), text.len(), 9);
    (text, Phrasebook::plain(Dictionary::of_phrases(phrases).into()), body)
}

#[test]
fn the_vector_and_portable_paths_give_the_text_whole_and_in_ranges() {
    let ((text, phrases, body), mut rng) = (sample(), fastrand::Rng::with_seed(9));
    for portable in [false, true] {
        PORTABLE.set(portable);
        let (mut view, mut scratch, mut exact) = (View::default(), Scratch::default(), vec![0; text.len()]);
        view.open(&body, text.len(), Coding::Compact).unwrap();
        view.decode_into(&body, &phrases, &mut scratch, &mut exact).unwrap();
        assert_eq!(exact, text);
        for _ in 0..300 {
            let start = rng.usize(..text.len());
            let range = start..rng.usize(start + 1..=text.len());
            let found = view.expand(&body, &phrases, range.clone(), &mut scratch).unwrap();
            assert_eq!(scratch.text[found], text[range]);
        }
    }
}

#[test]
fn a_changed_body_that_still_decodes_reads_the_same_in_ranges() {
    let (text, phrases, body) = sample();
    let (mut view, mut scratch, mut accepted) = (View::default(), Scratch::default(), 0);
    for (at, bit) in (0..body.len()).flat_map(|at| [(at, 1), (at, 16)]) {
        let mut body = body.clone();
        body[at] ^= bit;
        if view.open(&body, text.len(), Coding::Compact).is_err() {
            continue;
        }
        let range = at * 7 % text.len()..text.len();
        let part = view
            .expand(&body, &phrases, range.clone(), &mut scratch)
            .map(|found| scratch.text[found].to_vec());
        if let Ok(whole) = view.decode(&body, &phrases, &mut scratch) {
            assert_eq!(part.unwrap(), scratch.text[whole][range]);
            accepted += 1;
        }
    }
    assert!(accepted > 0 && accepted < body.len());
}
