//! Lays out the body of a block in the variable-to-fixed (VF) codings. `spec/format.md` defines the fields.

use super::local::ParsedBlock;
use crate::codec::bits::list::{self, Form, running_sum};
use crate::codec::bits::radix::Radix;
use crate::codec::bits::varint;
use crate::codec::dictionary::phrases::Phrases;
use crate::codec::head::checkpoints;
use crate::codec::numbers::Fields;

/// The body in the compact coding for a text of `text_len` bytes, with a checkpoint every 2^`shift` bytes.
pub fn write_imports(parsed: &ParsedBlock, deltas: Fields, text_len: usize, shift: u32) -> Vec<u8> {
    let ParsedBlock { imports, spans, lengths, code } = parsed;
    let packing = Radix::densest(lengths.len() as u32);
    let mut out = start(code, packing, shift);
    varint::put(&mut out, imports.len() as u64);
    varint::put(&mut out, spans.len() as u64);
    varint::put_bytes(&mut out, &deltas.list());
    let gaps: Vec<u32> = imports.iter().zip(0..).map(|(id, index)| id - index).collect();
    list::put(&mut out, &gaps, Form::Gaps);
    list::put(&mut out, &spans.iter().map(|span| span.0).collect::<Vec<_>>(), Form::Gaps);
    list::put(&mut out, &running_sum(spans.iter().map(|(start, end)| end - start - 2)), Form::Gaps);
    put_checkpoints(&mut out, code, Form::Gaps, text_len, shift, |symbol| lengths[symbol as usize] as usize);
    out.extend(packing.pack(code));
    out
}

/// The body in the direct coding, whose codewords are phrase numbers of exactly `width` bits. The last phrase
/// may run past the end of the text.
pub fn write_direct(code: &[u32], width: u32, phrases: &Phrases, text_len: usize, shift: u32) -> Vec<u8> {
    let packing = Radix::new(1 << width, 1).expect("a width is from 1 to 31 bits");
    let mut out = start(code, packing, shift);
    put_checkpoints(&mut out, code, Form::EliasFano, text_len, shift, |id| phrases.get(id).len());
    out.extend(packing.pack(code));
    out
}

fn start(code: &[u32], packing: Radix, shift: u32) -> Vec<u8> {
    let mut out = Vec::new();
    for field in [code.len() as u64, packing.radix().into(), packing.group() as u64, shift.into()] {
        varint::put(&mut out, field);
    }
    out
}

fn put_checkpoints(
    out: &mut Vec<u8>,
    code: &[u32],
    form: Form,
    text_len: usize,
    shift: u32,
    length: impl Fn(u32) -> usize,
) {
    let count = checkpoints(text_len, shift);
    let mut holders = Vec::new();
    let mut skips = Vec::new();
    let mut start = 0;
    for (&symbol, index) in code.iter().zip(0..) {
        let end = start + length(symbol);
        while (holders.len() + 1) << shift < end && holders.len() < count {
            holders.push(index);
            skips.push(((holders.len() << shift) - start) as u32);
        }
        start = end;
    }
    list::put(out, &holders, form);
    list::put(out, &running_sum(skips.into_iter()), form);
}
