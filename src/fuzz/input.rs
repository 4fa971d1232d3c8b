//! The fuzz target for what `pack` parses: tars and lists of files.

use std::io::Cursor;

use crate::util::list::List;
use crate::{Archive, PackOptions, Restore, Writer};

const BLOCK: usize = 512;

/// The input is a tar. If it is shorter than a tar block, it is also tried as a list of files.
pub fn input(data: &[u8]) {
    if data.len() < BLOCK {
        list(data);
    }
    let mut tar = data.to_vec();
    tar.as_chunks_mut().0.iter_mut().for_each(seal);
    let (mut bytes, options) = (Vec::new(), PackOptions { level: 1, threads: 1, ..Default::default() });
    let mut writer = Writer::new(&mut bytes, &options).unwrap();
    if writer.add_tar(&tar[..], "input.tar").is_ok() && writer.finish().is_ok() {
        Restore::from_stream(&bytes[..], "output.vfa")
            .threads(1)
            .verify()
            .expect("what pack writes is sound");
        let archive = Archive::from_reader(Cursor::new(bytes), "output.vfa").unwrap();
        super::archive::read_all(&archive).expect("what pack accepts, a reader accepts");
    }
}

/// Corrects the checksum of a block that looks like a tar header.
fn seal(block: &mut [u8; BLOCK]) {
    if block[154..156] == *b"\0 " {
        block[148..156].fill(b' ');
        let sum: u32 = block.iter().map(|&byte| u32::from(byte)).sum();
        block[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
    }
}

fn list(data: &[u8]) {
    for null in [false, true] {
        let list = List { bytes: data.to_vec(), null, name: String::new() };
        for path in list.paths(|name| name.len() % 3 == 0).unwrap_or_default() {
            assert!(!path.as_os_str().is_empty() && !path.as_os_str().as_encoded_bytes().contains(&0));
        }
    }
}
