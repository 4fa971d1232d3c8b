//! Finds the longest phrase at many positions of a text at once, by hashing.
//!
//! Small tables map the first few bytes at a position to the phrase lengths that are worth trying, and each
//! try is one probe of a hash table. The work is done in passes over all positions, so that their cache
//! misses overlap.

use std::hint::select_unpredictable;

use super::table::Table;
use crate::codec::bits::cpu::{Cpu, kernel};
use crate::codec::bits::huge::prefetch;
use crate::codec::dictionary::phrases::Phrases;

/// Phrases shorter than this are hashed whole. Longer ones are found by a binary search among those with the
/// same first 32 bytes.
const HASHED_LEN: usize = 32;
/// The longest phrase that is found.
pub const MAX_MATCH_LEN: usize = 255;
/// Phrases from this number on are not found.
pub const MAX_MATCHED: usize = 1 << 20;
/// The most positions in one call of [`Matcher::longest`].
pub const MAX_POSITIONS: usize = 128;
/// The number of bytes, of any value, that must follow each position.
pub const PADDING: usize = HASHED_LEN;
/// The mask that allows all lengths. Bit `n - 1` allows `n` bytes, and the last bit also allows longer
/// phrases.
pub const ANY_LENGTH: u32 = u32::MAX;
const WAYS: usize = 8;
const MIXER: u64 = 0x9e37_79b9_7f4a_7c15;

/// A phrase's number, rarity and length. Within this module, a match of length 0 holds the number of a
/// [`Family`].
#[derive(Clone, Copy, Default)]
pub struct Match(u32);

impl Match {
    fn new(id: usize, len: usize, rarity: u32) -> Match {
        Match((id as u32) << 12 | rarity.min(15) << 8 | len as u32)
    }

    #[inline(always)]
    pub fn id(self) -> u32 {
        self.0 >> 12
    }

    /// About how many half bits the phrase costs more than the cheapest phrases.
    #[inline(always)]
    pub fn rarity(self) -> u32 {
        self.0 >> 8 & 15
    }

    #[inline(always)]
    pub fn len(self) -> u32 {
        self.0 & 255
    }
}

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Bucket {
    /// The low halves of the phrases' hashes, made odd. 0 marks a free way.
    tags: [u32; WAYS],
    matches: [Match; WAYS],
}

impl Bucket {
    /// The way that has this tag, or [`WAYS`].
    #[inline(always)]
    fn way_of(&self, cpu: Cpu, tag: u32) -> usize {
        #[cfg(target_arch = "x86_64")]
        if cpu.is_wide() {
            use std::arch::x86_64::*;
            let tags: &[u32; 8] = &self.tags;
            // SAFETY: `is_wide` is true only if the processor has AVX2. The load is unaligned, and reads the
            // 32 bytes of `tags`.
            let ways = unsafe {
                let equal = _mm256_cmpeq_epi32(
                    _mm256_loadu_si256(tags.as_ptr().cast()),
                    _mm256_set1_epi32(tag as i32),
                );
                _mm256_movemask_ps(_mm256_castsi256_ps(equal))
            };
            return (ways | 1 << WAYS).trailing_zeros() as usize;
        }
        let _ = cpu;
        self.tags.iter().position(|&own| own == tag).unwrap_or(WAYS)
    }
}

/// Masks of the phrase lengths to try, indexed by hashes of the first 3, 5, 8 and 12 bytes. Each table covers
/// the lengths from its own up to the next table's.
struct Lengths {
    three: [u8; 1 << 15],
    five: [u8; 1 << 16],
    /// These masks are shifted right by 7 bits.
    eight: [u8; 1 << 16],
    twelve: [u32; 1 << 15],
}

impl Lengths {
    #[inline(always)]
    fn slots(text: &[u8; HASHED_LEN]) -> [usize; 4] {
        let first = u64::from_le_bytes(*text.first_chunk().expect("eight bytes"));
        let more = u32::from_le_bytes(*text[8..].first_chunk().expect("four bytes"));
        // A factor whose low bits are zero makes the product ignore the later bytes.
        let eight = first.wrapping_mul(MIXER);
        let twelve = (eight ^ u64::from(more)).wrapping_mul(MIXER);
        [
            first.wrapping_mul(0x9e_3779 << 40) >> 49,
            first.wrapping_mul(0x9e_3779_b97f << 24) >> 48,
            eight >> 48,
            twelve >> 49,
        ]
        .map(|slot| slot as usize)
    }

    #[inline(always)]
    fn get(&self, text: &[u8; HASHED_LEN]) -> u32 {
        let [three, five, eight, twelve] = Lengths::slots(text);
        u32::from(self.three[three] | self.five[five])
            | u32::from(self.eight[eight]) << 7
            | self.twelve[twelve]
    }

    fn insert(&mut self, text: &[u8; HASHED_LEN], len: usize) {
        let [three, five, eight, twelve] = Lengths::slots(text);
        match len {
            ..5 => self.three[three] |= 1 << (len - 1),
            5..8 => self.five[five] |= 1 << (len - 1),
            8..12 => self.eight[eight] |= 1 << (len - 8),
            _ => self.twelve[twelve] |= 1 << (len - 1),
        }
    }
}

/// The phrases of at least [`HASHED_LEN`] bytes whose first [`HASHED_LEN`] bytes are equal.
struct Family {
    /// Their range in `Matcher::long`, where they are sorted.
    members: std::ops::Range<usize>,
    /// The longest shorter phrase that they all start with.
    fallback: Match,
}

/// Matches the phrases of one dictionary, which must hold every single byte.
///
/// A phrase is identified by about 45 bits of its hash, so roughly one match in 10^9 is wrong. The caller
/// must verify the result.
pub struct Matcher {
    singles: [Match; 256],
    /// For each two bytes, the longest phrase that they start with.
    doubles: Box<[Match; 1 << 16]>,
    lengths: Box<Lengths>,
    buckets: Table<Bucket>,
    families: Vec<Family>,
    long: Vec<Match>,
    long_texts: Phrases,
    /// For each phrase, its longest proper prefix that is a phrase, or itself if it is a single byte.
    shorter: Vec<Match>,
}

/// The positions whose lookups are not finished yet.
pub struct Probes {
    /// The index of each position, and the mask of lengths that are still to be tried there.
    tries: [(u32, u32); MAX_POSITIONS],
    hashes: [u64; MAX_POSITIONS],
}

impl Default for Probes {
    fn default() -> Probes {
        Probes { tries: [(0, 0); MAX_POSITIONS], hashes: [0; MAX_POSITIONS] }
    }
}

#[inline(always)]
fn head(text: &[u8], at: u32) -> &[u8; HASHED_LEN] {
    text[at as usize..at as usize + HASHED_LEN].try_into().expect("the length matches")
}

/// The hash of `text[..=last]`. It is NH, which sums the products of pairs of keyed words.
#[inline(always)]
fn hash(cpu: Cpu, text: &[u8; HASHED_LEN], last: u32) -> u64 {
    static ONES_THEN_ZEROS: [[u8; HASHED_LEN]; 2] = [[0xff; HASHED_LEN], [0; HASHED_LEN]];
    const KEYS: [u32; 8] = [
        0x9e37_79b9,
        0x7f4a_7c15,
        0xbf58_476d,
        0x1ce4_e5b9,
        0x94d0_49bb,
        0x1331_11eb,
        0xd6e8_feb8,
        0x6659_fd93,
    ];
    let mask = head(ONES_THEN_ZEROS.as_flattened(), !last % HASHED_LEN as u32);
    let finish = |sum: u64| {
        let product = u128::from(sum ^ u64::from(last)) * u128::from(MIXER);
        product as u64 ^ (product >> 64) as u64
    };
    #[cfg(target_arch = "x86_64")]
    if cpu.is_wide() {
        use std::arch::x86_64::*;
        let (text, mask): (&[u8; 32], &[u8; 32]) = (text, mask);
        // SAFETY: `is_wide` is true only if the processor has AVX2. The loads are unaligned, and each reads
        // the 32 bytes of `text`, `mask` or `KEYS`.
        return finish(unsafe {
            let load = |from: *const u8| _mm256_loadu_si256(from.cast());
            let kept = _mm256_and_si256(load(text.as_ptr()), load(mask.as_ptr()));
            let words = _mm256_add_epi32(kept, load(KEYS.as_ptr().cast()));
            let products = _mm256_mul_epu32(words, _mm256_srli_epi64::<32>(words));
            let sums =
                _mm_add_epi64(_mm256_castsi256_si128(products), _mm256_extracti128_si256::<1>(products));
            _mm_cvtsi128_si64(_mm_add_epi64(sums, _mm_unpackhi_epi64(sums, sums))) as u64
        });
    }
    let _ = cpu;
    let word = |index: usize| {
        let [text, mask] = [text, mask].map(|bytes| u32::from_le_bytes(bytes.as_chunks().0[index]));
        u64::from((text & mask).wrapping_add(KEYS[index]))
    };
    finish((0..4).fold(0, |sum, pair| sum.wrapping_add(word(2 * pair) * word(2 * pair + 1))))
}

/// The index of the bucket for a hash. The number of buckets is a power of two.
#[inline(always)]
fn slot(buckets: &[Bucket], hash: u64) -> usize {
    (hash >> 32) as usize & (buckets.len() - 1)
}

impl Matcher {
    pub fn new(phrases: &Phrases) -> Matcher {
        // Phrases are numbered from the most used to the least, so later ones cost more to import.
        Matcher::with_rarities(phrases, |id| (id / 256 + 2).pow(2).ilog2().saturating_sub(3))
    }

    /// Builds a matcher in which `rarity` gives the [`Match::rarity`] of each phrase number.
    pub fn with_rarities(phrases: &Phrases, rarity: impl Fn(usize) -> u32) -> Matcher {
        let count = phrases.len().min(MAX_MATCHED);
        let mut singles = [Match(0); 256];
        let mut long = Vec::new();
        for (id, phrase) in phrases.iter().enumerate().take(count) {
            match (phrase, phrase.len()) {
                (&[byte], _) => singles[usize::from(byte)] = Match::new(id, 1, rarity(id)),
                (_, len @ HASHED_LEN..=MAX_MATCH_LEN) => long.push(Match::new(id, len, rarity(id))),
                _ => {}
            }
        }
        long.sort_unstable_by_key(|long| (phrases.get(long.id()), long.id()));
        let mut matcher = Matcher {
            singles,
            doubles: singles.repeat(256).into_boxed_slice().try_into().ok().expect("the length matches"),
            lengths: Box::new(Lengths { three: [0; _], five: [0; _], eight: [0; _], twelve: [0; _] }),
            buckets: Table::filled(Bucket::default(), count.div_ceil(4).next_power_of_two()),
            families: Vec::new(),
            long_texts: Phrases::new(long.iter().map(|long| phrases.get(long.id()))),
            long: Vec::new(),
            shorter: Vec::new(),
        };
        let (offsets, bytes) = phrases.raw();
        let offset = |phrase: &Match| offsets[phrase.id() as usize];
        let mut families = Vec::new();
        let mut start = 0;
        for family in long.chunk_by(|a, b| head(bytes, offset(a)) == head(bytes, offset(b))) {
            matcher.insert(head(bytes, offset(&family[0])), HASHED_LEN, Match((families.len() as u32) << 12));
            families.push((start..start + family.len(), offset(&family[0])));
            start += family.len();
        }
        for (id, ends) in offsets[..=count].windows(2).enumerate() {
            let len = (ends[1] - ends[0]) as usize;
            if (2..HASHED_LEN).contains(&len) {
                matcher.insert(head(bytes, ends[0]), len, Match::new(id, len, rarity(id)));
            }
        }
        let heads: Vec<_> = families.iter().map(|family| (family.1, HASHED_LEN as u32 - 1)).collect();
        for ((members, _), fallback) in families.into_iter().zip(matcher.longest_at(bytes, &heads)) {
            matcher.families.push(Family { members, fallback });
        }
        // The prefixes of a family's members are found last, because each depends on the members before it.
        let budget = |ends: &[u32]| (ends[0], (ends[1] - ends[0] - 1).clamp(1, HASHED_LEN as u32 - 1));
        matcher.shorter =
            matcher.longest_at(bytes, &offsets[..=count].windows(2).map(budget).collect::<Vec<_>>());
        let mut above: Vec<Match> = Vec::new();
        for &member in &long {
            let text = phrases.get(member.id());
            let is_start =
                |start: &Match| start.len() < member.len() && text.starts_with(phrases.get(start.id()));
            above.truncate(above.iter().rposition(is_start).map_or(0, |last| last + 1));
            if let Some(&start) = above.last() {
                matcher.shorter[member.id() as usize] = start;
            }
            above.push(member);
        }
        matcher.long = long;
        matcher
    }

    /// Adds a phrase. If its bucket is full, it is dropped and is never found, so families are inserted first
    /// and the rarest phrases last.
    fn insert(&mut self, text: &[u8; HASHED_LEN], len: usize, found: Match) {
        if len == 2 {
            self.doubles[usize::from(u16::from_le_bytes([text[0], text[1]]))] = found;
            return;
        }
        self.lengths.insert(text, len);
        let hash = kernel!(hash_phrase, |cpu| hash(cpu, text, len as u32 - 1),);
        let at = slot(&self.buckets, hash);
        let bucket = &mut self.buckets[at];
        if let Some(free) = bucket.tags.iter().position(|&tag| tag == 0) {
            bucket.tags[free] = hash as u32 | 1;
            bucket.matches[free] = found;
        }
    }

    /// The longest phrase at each position. Each position comes with the most bytes allowed, from 1 to 31.
    fn longest_at(&self, text: &[u8], places: &[(u32, u32)]) -> Vec<Match> {
        let mut probes = Probes::default();
        let mut found = vec![Match(0); places.len()];
        for (places, found) in places.chunks(MAX_POSITIONS).zip(found.chunks_mut(MAX_POSITIONS)) {
            let (at, allowed): (Vec<u32>, Vec<u32>) =
                places.iter().map(|&(at, budget)| (at, (1 << budget) - 1)).unzip();
            kernel!(match_phrases, |cpu| self.longest(cpu, text, (&at, &allowed), found, &mut probes),);
            for (found, &(at, _)) in found.iter_mut().zip(places).filter(|(_, place)| place.1 == 1) {
                *found = self.singles[usize::from(text[at as usize])];
            }
        }
        found
    }

    /// The longest proper prefix of `phrase` that is a phrase, or `phrase` itself if it is a single byte.
    #[inline(always)]
    pub fn shorter(&self, phrase: Match) -> Match {
        self.shorter[phrase.id() as usize]
    }

    #[inline(always)]
    pub fn prefetch_shorter(&self, phrase: Match) {
        prefetch(&self.shorter, phrase.id() as usize);
    }

    /// Writes the longest phrase at each of `places` to `found`. A phrase of more than two bytes must have
    /// one of the lengths that the position's mask in `allowed` permits.
    #[inline(always)]
    pub fn longest(
        &self,
        cpu: Cpu,
        text: &[u8],
        (places, allowed): (&[u32], &[u32]),
        found: &mut [Match],
        Probes { tries, hashes }: &mut Probes,
    ) {
        let lengths = &*self.lengths;
        let doubles = &*self.doubles;
        let buckets = &self.buckets[..];
        let found = &mut found[..places.len()];
        assert!(places.len() <= MAX_POSITIONS && !buckets.is_empty());
        let mut left = 0;
        for (((&at, &allowed), found), index) in places.iter().zip(allowed).zip(&mut *found).zip(0..) {
            let text = head(text, at);
            let lengths = lengths.get(text) & allowed;
            *found = doubles[usize::from(u16::from_le_bytes([text[0], text[1]]))];
            tries[left % MAX_POSITIONS] = (index, lengths);
            left += usize::from(lengths != 0);
        }
        while left > 0 {
            for ((index, lengths), key) in tries[..left].iter_mut().zip(&mut *hashes) {
                let last = (*lengths | 1).ilog2();
                *lengths ^= 1 << last;
                *key = hash(cpu, head(text, places[*index as usize]), last);
                prefetch(buckets, slot(buckets, *key));
            }
            let mut still = 0;
            for turn in 0..left.min(MAX_POSITIONS) {
                let (index, lengths) = tries[turn];
                let bucket = &buckets[slot(buckets, hashes[turn])];
                let way = bucket.way_of(cpu, hashes[turn] as u32 | 1);
                let found = &mut found[index as usize];
                *found = select_unpredictable(way < WAYS, bucket.matches[way % WAYS], *found);
                tries[still % MAX_POSITIONS] = (index, lengths);
                still += usize::from((way == WAYS) & (lengths != 0));
            }
            left = still;
        }
        if found.iter().fold(false, |any, found| any | (found.len() == 0)) {
            let in_family =
                found.iter_mut().zip(places).zip(allowed).filter(|((found, _), _)| found.len() == 0);
            for ((found, &at), &allowed) in in_family {
                let text = &text[at as usize..];
                // A false match can name a family, even while the families are still being built.
                *found = if allowed >> (HASHED_LEN - 1) == 0 {
                    self.singles[usize::from(text[0])]
                } else {
                    self.longest_in_family(&self.families[found.id() as usize], text)
                };
            }
        }
    }

    /// The longest phrase of the family that `text` starts with. It is a prefix of the last member that does
    /// not sort after `text`.
    #[inline]
    fn longest_in_family(&self, Family { members, fallback }: &Family, text: &[u8]) -> Match {
        let mut low = members.start;
        let mut high = members.end;
        let mut shared = 0;
        while low < high {
            let middle = (low + high) / 2;
            let member = self.long_texts.get(middle as u32);
            let same = common_len(member, text);
            if member.get(same) <= text.get(same) {
                low = middle + 1;
                shared = same;
            } else {
                high = middle;
            }
        }
        let mut found = if low > members.start { self.long[low - 1] } else { *fallback };
        while found.len() as usize > shared.max(HASHED_LEN - 1) {
            found = self.shorter(found);
        }
        found
    }
}

#[inline]
fn common_len(a: &[u8], b: &[u8]) -> usize {
    let words = a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0).take_while(|(a, b)| a == b).count();
    words * 8 + a[words * 8..].iter().zip(&b[words * 8..]).take_while(|(a, b)| a == b).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_false_match_with_a_family_gives_a_byte_where_long_phrases_are_not_allowed() {
        let mut matcher = Matcher::new(&Phrases::single_bytes());
        let text = [b'a'; HASHED_LEN];
        matcher.insert(&text, 5, Match(0));
        assert_eq!(matcher.longest_at(&text, &[(0, 9)])[0].id(), u32::from(b'a'));
    }

    #[test]
    fn the_longest_match_agrees_with_trying_every_phrase() {
        let mut rng = fastrand::Rng::with_seed(11);
        let text: Vec<u8> =
            (0..3000).map(|at| if rng.usize(..25) == 0 { 0 } else { b"ab"[at % 2] }).collect();
        let words: std::collections::BTreeSet<_> =
            (0..300).map(|i| &text[rng.usize(..2900)..][..2 + i % 70]).collect();
        let bytes: Vec<u8> = (0..=255).collect();
        let phrases = Phrases::new(bytes.chunks(1).chain(words));
        let matcher = Matcher::new(&phrases);
        let mut found = [Match(0)];
        for at in 0..2900 {
            let place = (&[at][..], &[ANY_LENGTH][..]);
            let budget = rng.usize(1..100);
            kernel!(match_phrases, |cpu| matcher.longest(
                cpu,
                &text,
                place,
                &mut found,
                &mut Probes::default()
            ));
            let text = &text[at as usize..][..budget];
            let [mut found] = found;
            while found.len() as usize > budget {
                found = matcher.shorter(found);
            }
            let longest =
                phrases.iter().filter(|phrase| text.starts_with(phrase)).max_by_key(|phrase| phrase.len());
            assert_eq!(Some(phrases.get(found.id())), longest);
        }
    }
}
