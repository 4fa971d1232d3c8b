//! Tests that the writer stays within the limits that readers enforce.

use std::fs;

use vfar::{Archive, Kind, Metadata, Restore, Writer};

use crate::common::run;

/// Adds entries whose extended attributes are all different, total 60 MB, and compress to almost nothing.
fn add_heavy_entries(writer: &mut Writer, directory: &str) {
    for number in 0..1000 {
        let mut meta = Metadata::new(Kind::File);
        meta.xattrs.push((b"user.licence".into(), format!("{directory}{number:x<60000}").into()));
        writer.add(format!("{directory}/{number}"), &meta).unwrap();
    }
}

#[test]
fn entries_that_compress_too_well_can_be_verified_appended_to_merged_and_recovered() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    for (name, directories) in [("1.vfa", &["a", "b", "c"][..]), ("1.vfa", &["d"]), ("2.vfa", &["e"])] {
        let mut writer = Writer::append(at.join(name), &Default::default()).unwrap();
        for name in directories {
            add_heavy_entries(&mut writer, name);
        }
        writer.finish().unwrap();
    }
    run(at, &["merge", "-o", "a.vfa", "1.vfa", "2.vfa"], 0);
    run(at, &["verify", "a.vfa"], 0);
    // Without its index, the whole tree has to be rebuilt from the journal.
    let bytes = fs::read(at.join("a.vfa")).unwrap();
    Restore::from_stream(&bytes[..bytes.len() - 100], "cut").recover(at.join("b.vfa")).unwrap();
    assert_eq!(Archive::open(at.join("b.vfa")).unwrap().info().unwrap().files, 5000);
}

#[test]
fn an_entry_beyond_a_limit_is_refused_and_one_at_it_verifies() {
    let with = |change: &dyn Fn(&mut Metadata)| {
        let mut meta = Metadata::new(Kind::Symlink);
        meta.target = b"t".into();
        change(&mut meta);
        meta
    };
    let mut bytes = Vec::new();
    let mut writer = Writer::new(&mut bytes, &Default::default()).unwrap();
    for over in [0, 1] {
        let entries = [
            ("n".repeat(4096 + over), with(&|_| {})),
            ("d/".repeat(1023 + over) + "deep", with(&|_| {})),
            (("l".repeat(4094) + "/").repeat(16) + &"l".repeat(15 + over), with(&|_| {})),
            ("target".into(), with(&|meta| meta.target = vec![b't'; 65_535 + over])),
            ("value".into(), with(&|meta| meta.xattrs = vec![(b"n".into(), vec![0; (1 << 20) - 33 + over])])),
            ("mode".into(), with(&|meta| meta.mode = 0o7777 + over as u32)),
            ("time".into(), with(&|meta| meta.mtime.nanos = 999_999_999 + over as u32)),
        ];
        for (path, meta) in entries {
            assert_eq!(writer.add(&path, &meta).is_ok(), over == 0, "{path:.9} over by {over}");
        }
    }
    writer.finish().unwrap();
    Restore::from_stream(&bytes[..], "a.vfa").verify().unwrap();
}
