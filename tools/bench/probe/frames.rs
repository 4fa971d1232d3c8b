//! Measures the formats that vfar's library is compared with: independent zstd and xz frames.
//!
//! Only an evenly spaced sample of the corpus is compressed, because all of it would take many minutes.
//! Frames are decoded from memory and have no checksum, which favours them over vfar.

use std::fs;

use liblzma::stream::{Action, Filters, LzmaOptions, Stream};
use serde_json::{Value, json};
use zstd::bulk::{Compressor, Decompressor};

use crate::Result;
use crate::timing::{median_of, timed};
use crate::tree::{PAGE, Tree};

const ZSTD_LEVEL: i32 = 19;
const XZ_LEVEL: u32 = 6;
/// A sample is limited both to this many bytes and to [`SAMPLE_FRAMES`] frames.
const SAMPLE_BYTES: u64 = 20 << 20;
const SAMPLE_FRAMES: u64 = 512;
const TRAINING_BYTES: usize = 32 << 20;

pub struct Peer {
    xz: bool,
    frame_len: usize,
    dictionary: Vec<u8>,
}

impl Peer {
    pub fn new(codec: &str, kib: &str, dictionary: &str) -> Result<Peer> {
        if !["zstd", "xz"].contains(&codec) {
            return Err(format!("{codec}: the codecs are zstd and xz").into());
        }
        let dictionary = if dictionary == "-" { Vec::new() } else { fs::read(dictionary)? };
        Ok(Peer { xz: codec == "xz", frame_len: kib.parse::<usize>()? << 10, dictionary })
    }

    fn sample(&self, tree: &Tree) -> Result<Vec<Vec<u8>>> {
        let len = self.frame_len as u64;
        let all = tree.len.div_ceil(len);
        let count = all.min(SAMPLE_FRAMES).min(SAMPLE_BYTES / len);
        (0..count).map(|i| tree.joined((2 * i + 1) * all / (2 * count) * len, self.frame_len)).collect()
    }

    /// Uses a window of exactly one frame, which makes setting up a decoder as cheap as possible.
    fn xz_filters(&self) -> Result<Filters> {
        let mut filters = Filters::new();
        filters.lzma2(LzmaOptions::new_preset(XZ_LEVEL)?.dict_size(self.frame_len as u32));
        Ok(filters)
    }

    /// Compresses the sample, and writes each frame prefixed with its length.
    pub fn make(&self, tree: &Tree, out: &str) -> Result<Value> {
        let mut file = Vec::new();
        let mut zstd = Compressor::with_dictionary(ZSTD_LEVEL, &self.dictionary)?;
        for text in self.sample(tree)? {
            let mut frame = Vec::with_capacity(2 * self.frame_len);
            if self.xz {
                Stream::new_raw_encoder(&self.xz_filters()?)?.process_vec(
                    &text,
                    &mut frame,
                    Action::Finish,
                )?;
            } else {
                zstd.compress_to_buffer(&text, &mut frame)?;
            }
            file.extend((frame.len() as u32).to_le_bytes());
            file.extend(frame);
        }
        fs::write(out, file)?;
        Ok(Value::Null)
    }

    /// Measures the time to decode a frame, and estimates the size of the whole corpus including the
    /// dictionary.
    pub fn time(&self, tree: &Tree, path: &str) -> Result<Value> {
        let file = fs::read(path)?;
        let sample = self.sample(tree)?;
        let mut rest = &file[..];
        let mut frames = Vec::new();
        for text in &sample {
            let cut = rest.split_first_chunk();
            let cut = cut.and_then(|(len, rest)| rest.split_at_checked(u32::from_le_bytes(*len) as usize));
            let (frame, after) = cut.ok_or_else(|| format!("{path}: too few frames"))?;
            frames.push((frame, text.len(), crc32fast::hash(text)));
            rest = after;
        }
        let mut zstd = Decompressor::with_dictionary(&self.dictionary)?;
        let filters = self.xz_filters()?;
        let mut out = vec![0; self.frame_len];
        let total = median_of(5, |round| {
            fastrand::Rng::with_seed(round).shuffle(&mut frames);
            let mut total = 0.0;
            for &(frame, len, sum) in &frames {
                let (done, time) = timed(|| -> Result<()> {
                    if self.xz {
                        Stream::new_raw_decoder(&filters)?.process(frame, &mut out, Action::Finish)?;
                    } else {
                        zstd.decompress_to_buffer(frame, &mut out[..])?;
                    }
                    Ok(())
                });
                done?;
                if crc32fast::hash(&out[..len]) != sum {
                    return Err(format!("{path}: the frames are not of this corpus").into());
                }
                total += time;
            }
            Ok(total)
        })?;
        let sampled = sample.iter().map(Vec::len).sum::<usize>() as f64;
        let dictionary = zstd::bulk::compress(&self.dictionary, 9)?.len() as f64;
        Ok(json!({
            "read_us": total / frames.len() as f64,
            "mb_s": sampled / total,
            "percent": 100.0 * (file.len() as f64 / sampled + dictionary / tree.len as f64),
        }))
    }
}

/// Writes a training sample for zstd. It consists of random pages, so that the timed frames are no more
/// likely to be in it than any others.
pub fn training_sample(tree: &Tree, out: &str) -> Result<Value> {
    let mut starts: Vec<u64> = (0..tree.len).step_by(PAGE).collect();
    fastrand::Rng::with_seed(0).shuffle(&mut starts);
    starts.truncate(TRAINING_BYTES / PAGE);
    starts.sort_unstable();
    let pages = starts.iter().map(|&start| tree.joined(start, PAGE)).collect::<Result<Vec<_>>>()?;
    fs::write(out, pages.concat())?;
    Ok(Value::Null)
}
