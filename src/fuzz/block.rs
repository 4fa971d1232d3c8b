//! Fuzz targets for blocks of every coding, and for dictionaries of every kind.

use std::cell::RefCell;
use std::sync::Arc;

use super::archive::MAX_TEXT;
use crate::codec::bits::cpu::PORTABLE;
use crate::codec::bits::varint::Cursor;
use crate::codec::decode::block::{BlockDecoder, summarize};
use crate::codec::decode::vf::Scratch;
use crate::codec::dictionary::base::{Dictionary, Outer};
use crate::codec::dictionary::layer::Layer;
use crate::codec::dictionary::phrasebook::Phrasebook;
use crate::codec::dictionary::phrases::Phrases;
use crate::codec::encode::coder::{Coder, Draft};
use crate::codec::encode::region_coder::Job;
use crate::codec::head::{Coding, Origin};
use crate::write::config::options::PackOptions;
use crate::write::config::settings::Settings;

/// The input is a stored dictionary with its length before it, which is 0 for dictionary 0, and then a
/// block's payload. If the dictionary is a layer, its base comes between the two, also with its length.
pub fn block(data: &[u8]) {
    let mut cursor = Cursor::new(data);
    let Some(dictionary) = phrasebook(&mut cursor) else { return };
    // Expanding rules on demand must give the same text as expanding them all.
    let expanded = phrasebook(&mut Cursor::new(data)).filter(|phrases| phrases.expand().is_ok());
    let payload = cursor.rest();
    let summary = summarize(payload);
    let mut whole = BlockDecoder::default();
    if whole.open_payload(payload).is_err()
        || whole.head.coding == Coding::Hole
        || whole.head.len > MAX_TEXT as u64
    {
        return;
    }
    assert_eq!(summary.expect("a block that opens has a summary").0, whole.head);
    let (len, literal_len) = (whole.head.len as usize, whole.outline.literal_len);
    let seed = crc32fast::hash(payload) as usize;
    let text = whole.literal_text(&dictionary, 0..literal_len).ok().map(<[u8]>::to_vec);
    if let Some(text) = &text {
        assert_eq!(text.len(), literal_len);
        if literal_len == len && whole.check_text(text).is_ok() {
            let (newlines, at) = whole.mark_at(seed % len);
            assert_eq!(newlines as usize, memchr::memchr_iter(b'\n', &text[..at]).count());
        }
    }
    assert!(whole.mark_before(seed as u32 % (whole.head.newlines + 1)).1 < len);
    if let (Origin::Literal(at), run) = whole.outline.origin(seed % len) {
        assert!(run > 0 && at + run <= literal_len);
    }

    // Decode again with the used buffers and the portable kernels. Neither may change the result.
    PORTABLE.set(true);
    whole.open_payload(payload).unwrap();
    let mut exact = vec![0; literal_len];
    if let Some(expanded) = &expanded {
        assert!(whole.read_literal(expanded, 0, &mut exact).ok().map(|()| exact) == text);
    }
    PORTABLE.set(false);
    let is_sound = expanded.is_some();

    for step in (1..=6).filter(|_| literal_len > 0) {
        let start = if step == 1 { literal_len - 1 } else { seed.wrapping_mul(step * 7919) % literal_len };
        let range = start..literal_len.min(start + 1 + (seed >> step) % 700);
        if step % 2 == 1 {
            // Fresh buffers fit closely, which lets AddressSanitizer see an overrun.
            whole = BlockDecoder::default();
            whole.open_payload(payload).unwrap();
        }
        let mut expanded = Scratch::default();
        let direct =
            whole.codewords().filter(|(view, _)| view.counts.deltas.is_empty()).map(|(view, body)| {
                view.expand(body, &dictionary, range.clone(), &mut expanded)
                    .map(|found| &expanded.text[found])
            });
        // A range need not notice damage elsewhere in its block, but a sound block gives every range.
        let ranges = [Some(whole.literal_text(&dictionary, range.clone())), direct];
        if let Some(text) = text.as_ref().filter(|_| is_sound) {
            ranges.into_iter().flatten().for_each(|found| assert!(*found.unwrap() == text[range.clone()]));
        }
    }
}

fn phrasebook(cursor: &mut Cursor) -> Option<Phrasebook> {
    let stored = cursor.bytes(usize::MAX, "a dictionary").ok()?;
    let Ok(layer) = Layer::load(stored.to_vec()) else { return load(stored).map(Phrasebook::plain) };
    Phrasebook::new(load(cursor.bytes(usize::MAX, "a base").ok()?)?, Some(layer.into())).ok()
}

/// Loads a base dictionary. Most mutations leave it unchanged, so the last one is cached.
fn load(stored: &[u8]) -> Option<Arc<Dictionary>> {
    thread_local! {
        static LAST: RefCell<(Vec<u8>, Option<Arc<Dictionary>>)> =
            RefCell::new((Vec::new(), Some(Dictionary::single_bytes())));
    }
    LAST.with_borrow_mut(|last| {
        if last.0 != stored {
            let loaded = Dictionary::load(stored).ok().map(Arc::new);
            *last = (stored.to_vec(), loaded.or_else(|| stored.is_empty().then(Dictionary::single_bytes)));
        }
        last.1.clone()
    })
}

/// The input is a stored dictionary. `pack --dict` and `--append` encode with such a one, so what it encodes
/// must decode again.
pub fn dictionary(data: &[u8]) {
    if let Ok(layer) = Layer::load(data.to_vec()) {
        let base = Phrases::new((0..layer.rules.base_len.min(MAX_TEXT)).map(|id| [id as u8]));
        if base.len() == layer.rules.base_len
            && let Ok(rules) = layer.rules.expand(&base)
        {
            assert!(rules.len() == layer.rules.len && rules.iter().all(|text| text.len() >= 2));
        }
    }
    let Ok(dictionary) = Dictionary::load(data) else { return };
    let Ok(phrases) = dictionary.phrases() else { return };
    assert!(phrases.iter().all(|phrase| !phrase.is_empty()));
    if phrases.memory() > MAX_TEXT {
        return;
    }
    let text: Vec<u8> =
        phrases.iter().step_by(phrases.len() / 64 + 1).flatten().take(2000).copied().collect();
    let draft = Draft { start: 0, text: [&text[..], b"and more\n"].concat(), back_references: Vec::new() };
    let options =
        PackOptions { outer: dictionary.papers.outer().map(|_| Outer::Range), ..Default::default() };
    let Ok(coder) = Coder::load(1, Arc::new(dictionary)) else { return };
    for draft in [Draft { start: 0, text, back_references: Vec::new() }, draft] {
        let mut block = BlockDecoder::default();
        let recipe = Settings::new(&options).unwrap().recipe;
        let job = Job {
            coder: &coder,
            recipe: &recipe.without_layer(),
            progress: &options.progress,
            threads: &|| 1,
        };
        let payload = job
            .encode(std::slice::from_ref(&draft), &mut Default::default())
            .unwrap()
            .remove(0)
            .payloads
            .remove(0);
        block.open_payload(&payload).unwrap();
        assert!(
            block
                .literal_text(&Phrasebook::plain(Arc::clone(&coder.dictionary)), 0..draft.text.len())
                .unwrap()
                == draft.text
        );
    }
}
