//! The settings of the codecs that grow a parse tree.

use super::options::PackOptions;
use crate::codec::papers::trees::{Method, TreePlan};
use crate::error::{Error, Result};

const MIB: usize = 1 << 20;
/// The most text that a tree is trained on.
const MAX_SAMPLE: usize = 16 * MIB;
/// The most memory that training takes for each byte of its sample, the look-ahead included.
const SAMPLE_COST: usize = 20;

/// The tree that the options ask for, and the length of its sample, within `room` of the `memory` bound.
pub fn plan(options: &PackOptions, method: Method, memory: usize, room: usize) -> Result<(TreePlan, usize)> {
    let name = options.codec.name();
    let refuse = |cause: std::fmt::Arguments| Err(Error::invalid(cause));
    if options.shared_share.is_some() {
        return refuse(format_args!("only repair has a shared share; {name} has no local dictionary"));
    }
    let refine = options.refine.unwrap_or(0);
    if refine > 0 && method == Method::AivfMulti {
        return refuse(format_args!("{name} cannot be refined; every other codec can"));
    }
    let sample_len = MAX_SAMPLE.min(room / 2 / SAMPLE_COST);
    let fits = |&width: &u32| method.memory(width) <= room - sample_len * SAMPLE_COST;
    let (limit, max_width) = (method.max_width(), (8..=method.max_width()).rfind(fits).unwrap_or(8));
    match options.codeword_bits {
        Some(width) if width == 0 || width > limit => refuse(format_args!(
            "codewords of {width} bits cannot be used; {name} takes from 1 to {max_width} bits in {}M of memory",
            memory / MIB
        )),
        Some(width) if width > max_width => refuse(format_args!(
            "codewords of {width} bits need more memory than {}M; use {max_width} bits or fewer, or allow {}M",
            memory / MIB,
            (memory - room + method.memory(width) + (MAX_SAMPLE * SAMPLE_COST).min(method.memory(width)))
                .div_ceil(MIB)
        )),
        width => Ok((TreePlan { method, width, max_width, refine, sample_is_whole: false }, sample_len)),
    }
}
