//! Finds the longest phrase at many places of a text at once, by hashing.
//!
//! Small tables give the lengths that are worth trying after the first few bytes, and each try is one
//! probe. The work goes in passes over all places, so that no branch or step waits for memory.

use std::hint::select_unpredictable;

use super::phrases::Phrases;
use crate::bits::cpu::fastest;
use crate::bits::huge::{self, prefetch};

/// Phrases up to this long are hashed whole. Longer ones are searched among those that start alike.
const HASHED: usize = 32;
pub const LONGEST: usize = 255;
/// Phrases from this number on are not found.
pub const MAX_MATCHED: usize = 1 << 20;
/// The most places in one call.
pub const PLACES: usize = 256;
/// Bytes that must follow a text, whatever they are.
pub const PADDING: usize = HASHED;
const WAYS: usize = 8;
const MIXERS: [u64; 4] =
    [0x9e37_79b9_7f4a_7c15, 0xbf58_476d_1ce4_e5b9, 0x94d0_49bb_1331_11eb, 0xd6e8_feb8_6659_fd93];

/// A phrase's number and length. Inside this module, one of length 0 names a [`Family`].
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

    /// Roughly the half bits that it costs more than the cheapest phrases.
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
    /// Hashes, which are odd; 0 marks a free way.
    tags: [u32; WAYS],
    matches: [Match; WAYS],
}

impl Bucket {
    /// Two bits for each way, set if it has this tag.
    #[inline(always)]
    fn ways_with(&self, tag: u32) -> u32 {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: SSE2 is part of x86-64, and the tags are two aligned vectors.
        unsafe {
            use std::arch::x86_64::*;
            let (tags, tag) = (self.tags.as_ptr().cast::<__m128i>(), _mm_set1_epi32(tag as i32));
            let equal = _mm_packs_epi32(_mm_cmpeq_epi32(*tags, tag), _mm_cmpeq_epi32(*tags.add(1), tag));
            _mm_movemask_epi8(equal) as u32
        }
        #[cfg(not(target_arch = "x86_64"))]
        self.tags.iter().rev().fold(0, |ways, &own| ways << 2 | if own == tag { 3 } else { 0 })
    }
}

/// The phrases of [`HASHED`] bytes or more that start alike.
struct Family {
    /// Their place in `long`, where they are sorted.
    members: std::ops::Range<usize>,
    /// The longest phrase that is shorter than they all are.
    fallback: Match,
}

/// Matches the phrases of one dictionary, which must hold every single byte.
///
/// A phrase is known by some 45 bits of its hash, so one match in 10^9 or so is wrong. The caller checks
/// what it makes of them.
pub struct Matcher {
    singles: [Match; 256],
    /// The longest phrase that two bytes start with.
    doubles: Box<[Match; 1 << 16]>,
    /// By a hash of the first 3, 5 or 8 bytes: which lengths to try, up to the next of those.
    short_lengths: Vec<u8>,
    /// The same by the first 12 bytes, for all the rest.
    long_lengths: Vec<u32>,
    buckets: Vec<Bucket>,
    families: Vec<Family>,
    long: Vec<Match>,
    long_texts: Phrases,
    /// For each phrase, the longest that it starts with, or itself if it is a byte.
    shorter: Vec<Match>,
}

/// Places in a text, and what is found there.
pub struct Queries {
    pub at: [u32; PLACES],
    pub found: [Match; PLACES],
    /// Bit `n - 1` says that `n` bytes are still to be tried.
    lengths: [u32; PLACES],
    pending: [u8; PLACES],
    hashes: [u64; PLACES],
}

impl Default for Queries {
    fn default() -> Queries {
        let (at, found) = ([0; PLACES], [Match(0); PLACES]);
        Queries { at, found, lengths: at, pending: [0; PLACES], hashes: [0; PLACES] }
    }
}

#[inline(always)]
fn words(text: &[u8], at: u32) -> [u64; 4] {
    let bytes: &[u8; HASHED] = text[at as usize..].first_chunk().expect("padding follows");
    let words = bytes.as_chunks().0;
    [
        u64::from_le_bytes(words[0]),
        u64::from_le_bytes(words[1]),
        u64::from_le_bytes(words[2]),
        u64::from_le_bytes(words[3]),
    ]
}

/// The hash of the bytes up to and including number `last`.
#[inline(always)]
fn hash(words: [u64; 4], last: u32) -> u64 {
    static MASKS: [[u64; 4]; HASHED] = {
        let (mut masks, mut at) = ([[0; 4]; HASHED], 0);
        while at < HASHED * HASHED {
            if at % HASHED <= at / HASHED {
                masks[at / HASHED][at % HASHED / 8] |= 0xff << (at % 8 * 8);
            }
            at += 1;
        }
        masks
    };
    let fold = |a: u64, b: u64| {
        let product = u128::from(a) * u128::from(b);
        product as u64 ^ (product >> 64) as u64
    };
    let masks = &MASKS[last as usize % HASHED];
    let word = |index: usize| words[index] & masks[index] ^ MIXERS[index];
    fold(word(0), word(1)).wrapping_add(fold(word(2), word(3) ^ u64::from(last) << 40))
}

/// The item of a table, whose length is a power of two, for the high half of a hash.
#[inline(always)]
fn slot<T>(table: &[T], hash: u64) -> usize {
    (hash >> 40) as usize & (table.len() - 1)
}

/// Hashes of the first 3, 5, 8 and 12 bytes.
#[inline(always)]
fn prefixes([first, second, ..]: [u64; 4]) -> [u64; 4] {
    let eight = (first ^ first >> 29).wrapping_mul(MIXERS[1]);
    [
        (first & 0xff_ffff).wrapping_mul(MIXERS[0]),
        (first & 0xff_ffff_ffff).wrapping_mul(MIXERS[3]),
        eight,
        (eight >> 8 ^ second & 0xffff_ffff).wrapping_mul(MIXERS[2]),
    ]
}

impl Matcher {
    pub fn new(phrases: &Phrases) -> Matcher {
        // Phrases are numbered from the popular down, so later ones cost more to import.
        Matcher::with_rarities(phrases, |id| (id / 256 + 2).pow(2).ilog2().saturating_sub(3))
    }

    pub fn with_rarities(phrases: &Phrases, rarity: impl Fn(usize) -> u32) -> Matcher {
        let count = phrases.len().min(MAX_MATCHED);
        let size = (count + count / 4).next_power_of_two();
        let (mut singles, mut long) = ([Match(0); 256], Vec::new());
        for (id, phrase) in phrases.iter().enumerate().take(count) {
            match (phrase, phrase.len()) {
                (&[byte], _) => singles[usize::from(byte)] = Match::new(id, 1, rarity(id)),
                (_, len @ HASHED..=LONGEST) => long.push(Match::new(id, len, rarity(id))),
                _ => {}
            }
        }
        long.sort_unstable_by_key(|long| (phrases.get(long.id()), long.id()));
        let mut matcher = Matcher {
            singles,
            doubles: singles.repeat(256).into_boxed_slice().try_into().ok().expect("the length matches"),
            short_lengths: huge::table(0, 4 * size),
            long_lengths: huge::table(0, size / 2),
            buckets: huge::table(Bucket::default(), size / 4),
            families: Vec::new(),
            long_texts: Phrases::new(long.iter().map(|long| phrases.get(long.id()))),
            long: Vec::new(),
            shorter: Vec::new(),
        };
        let (offsets, bytes) = phrases.raw();
        for (id, ends) in offsets[..=count].windows(2).enumerate() {
            let len = (ends[1] - ends[0]) as usize;
            if (2..HASHED).contains(&len) {
                matcher.insert(words(bytes, ends[0]), len, Match::new(id, len, rarity(id)));
            }
        }
        let offset = |phrase: &Match| offsets[phrase.id() as usize];
        let (mut families, mut start) = (Vec::new(), 0);
        for family in long.chunk_by(|a, b| words(bytes, offset(a)) == words(bytes, offset(b))) {
            families.push((start..start + family.len(), offset(&family[0])));
            start += family.len();
        }
        let heads: Vec<_> = families.iter().map(|family| (family.1, HASHED as u32 - 1)).collect();
        for ((members, at), fallback) in families.into_iter().zip(matcher.longest_at(bytes, &heads)) {
            matcher.insert(words(bytes, at), HASHED, Match((matcher.families.len() as u32) << 12));
            matcher.families.push(Family { members, fallback });
        }
        // A family's members are settled last, since each needs those before it.
        let room = |ends: &[u32]| (ends[0], (ends[1] - ends[0] - 1).clamp(1, HASHED as u32 - 1));
        matcher.shorter =
            matcher.longest_at(bytes, &offsets[..=count].windows(2).map(room).collect::<Vec<_>>());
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

    /// A full bucket turns the phrase away, and it is then never found. The rarest come last.
    fn insert(&mut self, words: [u64; 4], len: usize, found: Match) {
        let [three, five, eight, twelve] = prefixes(words);
        let (short, long) = (&mut self.short_lengths, &mut self.long_lengths);
        let (at, bit) = match len {
            2 => {
                self.doubles[usize::from(words[0] as u16)] = found;
                return;
            }
            3..5 => (slot(short, three), 1 << (len - 3)),
            5..8 => (slot(short, five), 1 << (len - 3)),
            8..12 => (slot(short, eight), 1 << (len - 4)),
            _ => {
                let at = slot(long, twelve);
                long[at] |= 1 << (len - 1);
                (0, 0)
            }
        };
        short[at] |= bit;
        let hash = hash(words, len as u32 - 1);
        let at = slot(&self.buckets, hash);
        let bucket = &mut self.buckets[at];
        if let Some(free) = bucket.tags.iter().position(|&tag| tag == 0) {
            (bucket.tags[free], bucket.matches[free]) = (hash as u32 | 1, found);
        }
    }

    /// The longest phrase at each place, with the most bytes that it may have.
    fn longest_at(&self, text: &[u8], places: &[(u32, u32)]) -> Vec<Match> {
        let (mut queries, mut found) = (Queries::default(), Vec::with_capacity(places.len()));
        for places in places.chunks(PLACES) {
            for (at, place) in queries.at.iter_mut().zip(places) {
                *at = place.0;
            }
            fastest(
                #[inline(always)]
                |_| self.longest(text, &mut queries, places.len(), |index, _| places[index].1),
            );
            found.extend_from_slice(&queries.found[..places.len()]);
        }
        found
    }

    /// The longest phrase that this one starts with, or itself if it is a byte.
    #[inline(always)]
    pub fn shorter(&self, phrase: Match) -> Match {
        self.shorter[phrase.id() as usize]
    }

    #[inline(always)]
    pub fn prefetch_shorter(&self, phrase: Match) {
        prefetch(&self.shorter, phrase.id() as usize);
    }

    /// Finds the longest phrase at the first `count` places. `room` has the most bytes that it may
    /// take, given the query's number and place; with none, it is a byte all the same.
    #[inline(always)]
    pub fn longest(
        &self,
        text: &[u8],
        queries: &mut Queries,
        count: usize,
        room: impl Fn(usize, u32) -> u32,
    ) {
        let Queries { at, found, lengths, pending, hashes } = queries;
        let (short, long, buckets) = (&self.short_lengths[..], &self.long_lengths[..], &self.buckets[..]);
        assert!(count <= PLACES && !short.is_empty() && !long.is_empty() && !buckets.is_empty());
        let mut left = 0;
        for index in 0..count {
            let (words, room) = (words(text, at[index]), room(index, at[index]));
            let [three, five, eight, twelve] = prefixes(words);
            let bits = |hash: u64, mask: u8| u32::from(short[slot(short, hash)] & mask);
            lengths[index] = (bits(three, 0x03) | bits(five, 0x1c)) << 2
                | bits(eight, 0xf0) << 3
                | long[slot(long, twelve)];
            found[index] = self.doubles[usize::from(words[0] as u16)];
            if room < HASHED as u32 {
                lengths[index] &= (1 << room) - 1;
                if room < 2 {
                    found[index] = self.singles[usize::from(words[0] as u8)];
                }
            }
        }
        for (index, &lengths) in lengths[..count].iter().enumerate() {
            pending[left % PLACES] = index as u8;
            left += usize::from(lengths != 0);
        }
        while left > 0 {
            for (&index, key) in pending[..left].iter().zip(&mut *hashes) {
                let index = usize::from(index);
                let last = (lengths[index] | 1).ilog2();
                lengths[index] ^= 1 << last;
                *key = hash(words(text, at[index]), last);
                prefetch(buckets, slot(buckets, *key));
            }
            let mut still = 0;
            for turn in 0..left.min(PLACES) {
                let (index, bucket) = (usize::from(pending[turn]), &buckets[slot(buckets, hashes[turn])]);
                let ways = bucket.ways_with(hashes[turn] as u32 | 1);
                let hit = bucket.matches[ways.trailing_zeros() as usize / 2 % WAYS];
                found[index] = select_unpredictable(ways != 0, hit, found[index]);
                pending[still % PLACES] = index as u8;
                still += usize::from((ways == 0) & (lengths[index] != 0));
            }
            left = still;
        }
        for index in 0..count {
            if found[index].len() == 0 {
                let text = &text[at[index] as usize..][..room(index, at[index]).min(LONGEST as u32) as usize];
                found[index] = self.longest_in_family(&self.families[found[index].id() as usize], text);
            }
        }
    }

    /// The longest member that `text` starts with lies on the way to the last one that is not above it.
    #[inline]
    fn longest_in_family(&self, Family { members, fallback }: &Family, text: &[u8]) -> Match {
        let (mut low, mut high, mut shared) = (members.start, members.end, 0);
        while low < high {
            let middle = (low + high) / 2;
            let member = self.long_texts.get(middle as u32);
            let same = common_len(member, text);
            if member.get(same) <= text.get(same) {
                (low, shared) = (middle + 1, same);
            } else {
                high = middle;
            }
        }
        let mut found = if low > members.start { self.long[low - 1] } else { *fallback };
        while found.len() as usize > shared.max(HASHED - 1) {
            found = self.shorter(found);
        }
        if found.len() as usize <= text.len() {
            found
        } else {
            self.singles[text.first().map_or(0, |&byte| byte.into())]
        }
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
    fn the_longest_match_agrees_with_trying_every_phrase() {
        let mut rng = fastrand::Rng::with_seed(11);
        let text: Vec<u8> =
            (0..3000).map(|at| if rng.usize(..25) == 0 { 0 } else { b"ab"[at % 2] }).collect();
        let words: std::collections::BTreeSet<_> =
            (0..300).map(|i| &text[rng.usize(..2900)..][..2 + i % 70]).collect();
        let bytes: Vec<u8> = (0..=255).collect();
        let phrases = Phrases::new(bytes.chunks(1).chain(words));
        let places: Vec<(u32, u32)> = (0..2900).map(|at| (at, rng.u32(1..100))).collect();
        let found = Matcher::new(&phrases).longest_at(&text, &places);
        for (&(at, room), found) in places.iter().zip(found) {
            let text = &text[at as usize..][..room as usize];
            let longest =
                phrases.iter().filter(|phrase| text.starts_with(phrase)).max_by_key(|phrase| phrase.len());
            assert_eq!(Some(phrases.get(found.id())), longest);
        }
    }
}
