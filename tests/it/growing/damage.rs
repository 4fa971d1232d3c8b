//! The guarantees of spec/damage.md, for archives with several tiers, with layers, and for the digest.

use std::fs;

use tempfile::tempdir;
use vfar::{Archive, Writer};

use super::append;
use crate::common::{noise, pack_bytes, text};
use crate::damage::{
    BLOCK, DamagedArchive, SAVE_METHODS, Tree, assert_same, blocks_of, expected, frames, text_lost,
};

/// Returns the files and the bytes of an archive that was written in three runs. The first run writes a
/// layer, and the last removes an empty file.
fn grown_archive() -> (Tree, Vec<u8>) {
    let directory = tempdir().unwrap();
    let path = directory.path().join("a.vfa");
    let base = directory.path().join("b.vfa");
    let mut options = blocks_of(4096);
    append(&base, &[("other", &text(9, 70_000))], &options);
    options.dictionary = Some(base);
    let all = text(2, 200_000);
    let files: Tree =
        all.chunks(5000).zip(10..).map(|(bytes, n)| (format!("d/{n}"), bytes.to_vec())).collect();
    let mut listed: Vec<(&str, &[u8])> = files.iter().map(|(name, bytes)| (&name[..], &bytes[..])).collect();
    listed.insert(0, ("gone", b""));
    append(&path, &listed[..39], &options);
    append(&path, &listed[39..], &options);
    let mut writer = Writer::append(&path, &options).unwrap();
    writer.remove(&["gone"]).unwrap();
    writer.finish().unwrap();
    assert!(Archive::open(&path).unwrap().info().unwrap().layers > 0);
    (files, fs::read(path).unwrap())
}

#[test]
fn overwriting_any_4_kib_of_an_appended_archive_loses_only_the_blocks_there() {
    let (files, sound) = grown_archive();
    let blocks = frames(&sound, BLOCK);
    // The middle is only blocks, which other tests cover.
    let middle = blocks[2].start..blocks[blocks.len() - 9].start;
    for at in (0..sound.len()).step_by(1499).filter(|at| !middle.contains(at)) {
        let mut damaged = sound.clone();
        for (byte, new) in damaged[at..].iter_mut().zip(noise(at as u64, 4096)) {
            *byte = new;
        }
        let patient = DamagedArchive::new(&damaged);
        let expected = expected(&files, &text_lost(&sound, &damaged));
        patient.refusals();
        for way in SAVE_METHODS {
            assert_same(&patient.save(way).0, &expected, (at, way));
        }
    }
}

#[test]
fn two_archives_spliced_at_any_frame_fail_verify() {
    // A block stores its number of newlines. Without any, the frames of both archives have the same sizes.
    let bytes = |seed| noise(seed, 9000).into_iter().map(|byte| if byte == b'\n' { 0 } else { byte });
    let pack = |seed| pack_bytes(&[("f", &bytes(seed).collect::<Vec<_>>())], &blocks_of(2048));
    let first = pack(1);
    let second = pack(2);
    let blocks = frames(&first, BLOCK);
    assert_eq!(blocks, frames(&second, BLOCK));
    for block in blocks {
        let spliced = [&first[..block.end], &second[block.end..]].concat();
        for message in DamagedArchive::new(&spliced).refusals() {
            assert!(message.contains("digest"), "{message}");
        }
    }
}
