//! What spec/damage.md promises, for tiers, layers and the digest.

use std::fs;

use tempfile::tempdir;
use vfar::{Archive, Writer};

use super::append;
use crate::common::{noise, pack_bytes, text};
use crate::damage::{BLOCK, Patient, Tree, WAYS, assert_same, blocks_of, expected, frames, text_lost};

/// Three runs, of which the first has a layer and the last removes an empty file.
fn grown_archive() -> (Tree, Vec<u8>) {
    let directory = tempdir().unwrap();
    let (path, base, mut options) =
        (directory.path().join("a.vfa"), directory.path().join("b.vfa"), blocks_of(4096));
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
fn a_stretch_overwritten_anywhere_in_a_grown_archive_loses_only_the_blocks_that_it_touches() {
    let (files, sound) = grown_archive();
    let blocks = frames(&sound, BLOCK);
    // The middle is only blocks, which other tests cover.
    let middle = blocks[2].start..blocks[blocks.len() - 9].start;
    for at in (0..sound.len()).step_by(1499).filter(|at| !middle.contains(at)) {
        let mut damaged = sound.clone();
        for (byte, new) in damaged[at..].iter_mut().zip(noise(at as u64, 4096)) {
            *byte = new;
        }
        let (patient, expected) = (Patient::new(&damaged), expected(&files, &text_lost(&sound, &damaged)));
        patient.refusals();
        for way in WAYS {
            assert_same(&patient.save(way).0, &expected, (at, way));
        }
    }
}

#[test]
fn two_archives_spliced_at_any_frame_fail_verify() {
    // Without newlines, which frames count, the two have blocks of the same sizes.
    let bytes = |seed| noise(seed, 9000).into_iter().map(|byte| if byte == b'\n' { 0 } else { byte });
    let pack = |seed| pack_bytes(&[("f", &bytes(seed).collect::<Vec<_>>())], &blocks_of(2048));
    let (first, second) = (pack(1), pack(2));
    let blocks = frames(&first, BLOCK);
    assert_eq!(blocks, frames(&second, BLOCK));
    for block in blocks {
        let spliced = [&first[..block.end], &second[block.end..]].concat();
        for said in Patient::new(&spliced).refusals() {
            assert!(said.contains("digest"), "{said}");
        }
    }
}
