use super::builder::IndexBuilder;
use super::flags;
use super::grams::{REACH, UNIT};
use super::page::Page;
use super::query::IndexQuery;

fn text(letters: &str, words: usize, len: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(1);
    let letters: Vec<char> = letters.chars().collect();
    let mut word = || (0..rng.usize(2..9)).map(|_| letters[rng.usize(..letters.len())]).collect::<String>();
    let words: Vec<String> = (0..words).map(|_| word()).collect();
    let mut text = Vec::new();
    while text.len() < len {
        text.extend(words[rng.usize(..words.len())].bytes().chain(*b" "));
    }
    text
}

/// An offset in the text at which groups have their greatest length, 8 units.
const FAR: u64 = 1 << 30;

fn pages(start: u64, text: &[u8], threads: usize, piece: usize) -> Vec<Page> {
    let mut builder = IndexBuilder::new(threads);
    for (number, bytes) in text.chunks(piece).enumerate() {
        builder.write(start + (number * piece) as u64, bytes);
    }
    builder.end_page();
    builder.pages
}

fn wanted(page: &Page, string: &[u8]) -> Vec<bool> {
    let headers = page.shape.filter_headers(page.payload(0)).unwrap();
    let mut query = IndexQuery::default();
    query.add(string);
    let page_query = query.for_page(&headers);
    let slices = page_query.slices();
    let units = page_query.answer(|slice| {
        assert!(slices.contains(&slice));
        let (frame, bytes) = page.shape.find_slice(slice);
        &page.payload(frame)[bytes]
    });
    units.into_iter().map(|(_, is_wanted)| is_wanted).collect()
}

#[test]
fn a_query_has_no_false_negatives_and_few_false_positives() {
    for (letters, words) in [
        ("etaoinshrdlu", 5000),
        ("ab", 9),
        ("0123456789", 40),
        ("оеаинтсрвлкм", 900),
        ("あいうえお日本語", 5000),
    ] {
        let text = text(letters, words, 20 * UNIT + REACH);
        let [page] = &pages(0, &text, 2, 50_000)[..] else { panic!() };
        let mut rng = fastrand::Rng::with_seed(2);
        let mut passed = 0;
        for round in 0..300 {
            let start = if round < 20 { (round + 1) * UNIT - 1 } else { rng.usize(..20 * UNIT) };
            let string = &text[start..text.len().min(start + [1, 4, 9, 100, 700][round % 5])];
            let wanted = wanted(page, &string.to_ascii_uppercase());
            assert!(wanted[start / UNIT], "{letters} {start}");
            passed += if round % 5 == 3 { wanted.iter().filter(|&&wanted| wanted).count() - 1 } else { 0 };
        }
        assert!(words < 100 || passed < 60 * 19 / 20, "{letters}: {passed}");
    }
}

#[test]
fn pages_do_not_depend_on_the_number_of_threads_or_the_size_of_writes() {
    let text = text("etaoinshrdlu", 300, 40 * UNIT);
    for start in [0, (16 << 20) - 5 * UNIT as u64, FAR] {
        let one = pages(start, &text, 1, 999);
        let other = pages(start, &text, 3, 1 << 22);
        assert_eq!((one.len(), one[0].shape.start, one[0].shape.units), (1, start, 39));
        assert!(one[0].bytes == other[0].bytes);
    }
}

#[test]
fn varied_text_gets_the_filters_that_repetitive_text_did_not_need() {
    let repetitive = text("ab", 9, 32 * UNIT);
    let varied = text("etaoinshrdlucmfwyp", 50_000, 8 * UNIT + REACH);
    let text = [&repetitive[..32 * UNIT], &varied].concat();
    let [page] = &pages(FAR, &text, 2, 50_000)[..] else { panic!() };
    let headers = page.shape.filter_headers(page.payload(0)).unwrap();
    let units: Vec<u8> = headers.iter().map(|header| header.units).collect();
    assert!(units[..5] == [8; 5] && (13..=40).contains(&units.len()), "{units:?}");
    let mut passed = 0;
    for start in (32 * UNIT..40 * UNIT).step_by(5003) {
        let mut string = text[start..start + 60].to_vec();
        assert!(wanted(page, &string)[start / UNIT]);
        string.reverse();
        passed += usize::from(wanted(page, &string)[start / UNIT]);
    }
    assert!(passed <= 3, "{passed}");
}

#[test]
fn flags_mark_nuls_byte_order_marks_rare_letters_and_unusual_escapes() {
    for (text, expected) in [
        (&br#"plain \u003c \ud83d\ude00 \uXYZ \u00e9"#[..], 0),
        (b"a\0", flags::NUL),
        (b"\xfe\xff", flags::UTF16),
        ("5 \u{212a}".as_bytes(), flags::RARE_CASE),
        (br"\u212A", flags::RARE_CASE),
        (br"\u0041", flags::ODD_ESCAPES),
        (r"é \u00e8".as_bytes(), flags::ODD_ESCAPES),
        (r"é \u2028".as_bytes(), 0),
    ] {
        assert_eq!(flags::text_stats(text).flags, expected, "{}", text.escape_ascii());
    }
}
