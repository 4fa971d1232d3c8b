//! Counts the work that each way of reading does, so that a broken cache policy fails here and is not
//! merely slow.

use std::io::{BufRead, Read, Seek, SeekFrom};
use std::sync::{Arc, LazyLock};

use super::cache::Work;
use crate::{Archive, Kind, Metadata, PackOptions, Writer};

/// The corpus has this many parts, each with words of its own.
const PARTS: u64 = 6;
const PART_LEN: usize = 2_500_000;
/// Long enough that a repeated record becomes a back-reference at the default level.
const RECORD_LEN: usize = 10_000;

struct Corpus {
    archive: Arc<[u8]>,
    /// The file `text`.
    text: Vec<u8>,
    /// The file `shuffled`: records of `text` in random order.
    shuffled: Vec<u8>,
}

/// Lines made of phrases that repeat across blocks, so that each region gets a layer.
fn part(seed: u64) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let words: Vec<String> =
        (0..3000).map(|_| (0..rng.usize(3..9)).map(|_| rng.alphabetic()).collect()).collect();
    let phrases: Vec<String> = (0..20_000)
        .map(|_| (0..3).map(|_| format!("{} ", words[rng.usize(..words.len())])).collect())
        .collect();
    let mut text = Vec::new();
    while text.len() < PART_LEN {
        text.extend(phrases[rng.usize(..phrases.len())].bytes());
        text.extend(Some(b'\n').filter(|_| rng.u8(..4) == 0));
    }
    text.truncate(PART_LEN);
    text
}

fn pack<'a>(files: impl IntoIterator<Item = (String, &'a [u8])>) -> Arc<[u8]> {
    let mut bytes = Vec::new();
    // This bound on memory makes regions of a few megabytes.
    let options = PackOptions { level: 2, memory: Some(64 << 20), ..PackOptions::default() };
    let mut writer = Writer::new(&mut bytes, &options).unwrap();
    for (name, contents) in files {
        writer.add_file(name, &Metadata::new(Kind::File), contents).unwrap();
    }
    writer.finish().unwrap();
    bytes.into()
}

static CORPUS: LazyLock<Corpus> = LazyLock::new(|| {
    let text: Vec<u8> = (0..PARTS).flat_map(part).collect();
    let mut records: Vec<&[u8]> = text.chunks(RECORD_LEN).step_by(3).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut records);
    let shuffled = records.concat();
    let archive = pack([("text".to_owned(), &text[..]), ("shuffled".to_owned(), &shuffled[..])]);
    Corpus { archive, text, shuffled }
});

fn open(cache_size: u64) -> Archive {
    Archive::from_bytes(Arc::clone(&CORPUS.archive), "test.vfa").unwrap().with_dictionary_memory(cache_size)
}

fn count(archive: &Archive, work: Work) -> u64 {
    archive.cache().count(work)
}

/// The blocks and the layers of the file `text`.
fn blocks_and_layers(archive: &Archive) -> (u64, u64) {
    let blocks = archive.blocks().map(|block| block.unwrap().row.head);
    let mut dictionaries: Vec<u32> =
        blocks.filter(|head| head.start < CORPUS.text.len() as u64).map(|head| head.dictionary).collect();
    let blocks = dictionaries.len() as u64;
    dictionaries.dedup();
    let layers =
        dictionaries.iter().filter(|&&number| archive.dictionary_header(number).base.is_some()).count()
            as u64;
    assert!(layers >= PARTS - 1, "{layers} layers");
    (blocks, layers)
}

fn read_at_random(archive: &Archive, reads: usize) {
    let entry = archive.stat("text").unwrap();
    let mut rng = fastrand::Rng::with_seed(2);
    let mut page = [0; 4096];
    for _ in 0..reads {
        let offset = rng.usize(..CORPUS.text.len() - page.len());
        archive.read_at(&entry, &mut page, offset as u64).unwrap();
        assert!(CORPUS.text[offset..].starts_with(&page));
        assert!(archive.cache().weight() <= archive.cache().budget());
    }
}

/// A budget that holds all the dictionaries as they are stored, and about half of their expansions.
fn tight_budget() -> u64 {
    let archive = open(1 << 30);
    read_at_random(&archive, 3000);
    let expanded = archive.cache().weight();
    let archive = open(1 << 30);
    for number in 1..=archive.contents().dictionaries.len() as u32 {
        archive.expanded_phrasebook(number).unwrap();
        archive.expanded_phrasebook(number).unwrap();
    }
    archive.cache().weight().midpoint(expanded)
}

#[test]
fn a_file_read_in_order_opens_each_block_and_expands_each_layer_once_in_any_budget() {
    for budget in [0, 96 << 20] {
        let archive = open(budget);
        let (blocks, layers) = blocks_and_layers(&archive);
        let mut text = Vec::new();
        archive.open_file("text").unwrap().read_to_end(&mut text).unwrap();
        assert!(text == CORPUS.text);
        let counts = [Work::OpenBlock, Work::LoadLayer, Work::ExpandLayer].map(|work| count(&archive, work));
        // The last block also has back-references, for the start of the next file.
        assert!((blocks..blocks + 8).contains(&counts[0]), "{counts:?} for {blocks} blocks");
        assert!((layers..2 * layers).contains(&counts[1]), "{counts:?} for {layers} layers");
        assert_eq!(counts[2], layers);
    }
}

#[test]
fn small_files_read_in_order_share_their_blocks_despite_duplicates() {
    let pieces: Vec<&[u8]> = CORPUS.text[..PART_LEN].chunks(3000).collect();
    // Every tenth file is a duplicate of the first.
    let contents = |number: usize| pieces[if number.is_multiple_of(10) { 0 } else { number }];
    let bytes = pack((0..pieces.len()).map(|number| (format!("{number:05}"), contents(number))));
    let archive = Archive::from_bytes(bytes, "test.vfa").unwrap();
    for (number, found) in archive.walk().enumerate() {
        let mut text = Vec::new();
        archive.open_file(found.unwrap().0).unwrap().read_to_end(&mut text).unwrap();
        assert!(text == contents(number));
    }
    // After each block of the run, the first block is opened again for the duplicates.
    assert!(count(&archive, Work::OpenBlock) <= 2 * archive.block_count() + 2);
    assert_eq!(count(&archive, Work::ExpandLayer), 1);
}

#[test]
fn one_short_read_loads_one_layer_and_expands_none() {
    let by_range = |archive: &Archive| read_at_random(archive, 1);
    let after_a_seek = |archive: &Archive| {
        let mut file = archive.open_file("text").unwrap();
        let mut line = Vec::new();
        file.seek(SeekFrom::Start(5_000_000)).unwrap();
        file.read_until(b'\n', &mut line).unwrap();
        assert!(line.ends_with(b"\n") && CORPUS.text[5_000_000..].starts_with(&line));
    };
    for read in [by_range, after_a_seek] {
        let archive = open(96 << 20);
        read(&archive);
        let counts = [Work::LoadBase, Work::LoadLayer, Work::ExpandLayer].map(|work| count(&archive, work));
        assert_eq!(counts, [1, 1, 0]);
    }
}

#[test]
fn random_reads_expand_each_layer_once_if_all_fit() {
    let archive = open(96 << 20);
    let layers = blocks_and_layers(&archive).1;
    read_at_random(&archive, 3000);
    assert_eq!([Work::LoadLayer, Work::ExpandLayer].map(|work| count(&archive, work)), [layers; 2]);
}

#[test]
fn random_reads_do_not_keep_replacing_expansions_that_do_not_all_fit() {
    let archive = open(tight_budget());
    let layers = blocks_and_layers(&archive).1;
    read_at_random(&archive, 6000);
    let expansions = count(&archive, Work::ExpandLayer);
    assert!((1..=2 * layers).contains(&expansions), "{expansions} expansions of {layers} layers");
}

#[test]
fn ranges_read_in_order_replace_the_expansions_that_they_have_left_behind() {
    let archive = open(tight_budget());
    let layers = blocks_and_layers(&archive).1;
    let entry = archive.stat("text").unwrap();
    let mut buffer = vec![0; 100_000];
    for (number, expected) in CORPUS.text.chunks(buffer.len()).enumerate() {
        archive.read_at(&entry, &mut buffer, number as u64 * 100_000).unwrap();
        assert!(buffer.starts_with(expected));
    }
    assert_eq!(count(&archive, Work::ExpandLayer), layers);
}

#[test]
fn shuffled_back_references_load_each_dictionary_only_a_few_times_with_no_cache() {
    let archive = open(0);
    let stored = archive.info().unwrap().archive_bytes;
    let alone = pack([("text".to_owned(), &CORPUS.text[..])]).len() as u64;
    assert!(stored < alone + alone / 6, "the shuffled records must be stored as back-references");
    let mut text = Vec::new();
    archive.open_file("shuffled").unwrap().read_to_end(&mut text).unwrap();
    assert!(text == CORPUS.shuffled);
    let loads = count(&archive, Work::LoadBase) + count(&archive, Work::LoadLayer);
    let dictionaries = archive.contents().dictionaries.len() as u64;
    assert!(loads <= 3 * dictionaries, "{loads} loads of {dictionaries} dictionaries");
}

#[test]
fn any_mix_of_reads_and_seeks_gives_the_right_bytes() {
    let archive = open(4 << 20);
    let mut rng = fastrand::Rng::with_seed(3);
    let mut files = [("text", &CORPUS.text), ("shuffled", &CORPUS.shuffled)]
        .map(|(name, contents)| (archive.open_file(name).unwrap(), contents));
    for _ in 0..1500 {
        let (file, contents) = &mut files[rng.usize(..2)];
        let position = file.stream_position().unwrap() as usize;
        let rest = contents.get(position..).unwrap_or_default();
        let bits = rng.u32(..19);
        let len = rng.usize(..=1 << bits);
        match rng.u8(..8) {
            0 => drop(file.seek(SeekFrom::Start(rng.u64(..contents.len() as u64 + 100)))),
            1 => drop(file.seek(SeekFrom::Start((position + len / 2).saturating_sub(len / 4) as u64))),
            2 => *file = file.clone(),
            3 | 4 => {
                let buffered = file.fill_buf().unwrap();
                assert!(rest.starts_with(buffered) && buffered.is_empty() == rest.is_empty());
                let len = len.min(buffered.len());
                file.consume(len);
            }
            _ => {
                let mut bytes = vec![0; len];
                assert_eq!(file.read(&mut bytes).unwrap(), len.min(rest.len()));
                assert!(rest.starts_with(&bytes[..len.min(rest.len())]));
            }
        }
    }
}

#[test]
fn a_dropped_archive_leaves_no_dictionary_with_any_thread() {
    let archive = open(96 << 20);
    read_at_random(&archive, 100);
    std::io::copy(&mut archive.open_file("text").unwrap(), &mut std::io::sink()).unwrap();
    let numbers = 1..=archive.contents().dictionaries.len() as u32;
    let bases = numbers.filter(|&number| archive.dictionary_header(number).base.is_none());
    let bases: Vec<_> = bases.map(|number| Arc::downgrade(&archive.base(number).unwrap())).collect();
    assert!(bases.iter().all(|base| base.strong_count() > 0));
    // This thread's readers must be freed although another thread drops the archive.
    std::thread::spawn(move || drop(archive)).join().unwrap();
    assert!(bases.iter().all(|base| base.strong_count() == 0));
}
