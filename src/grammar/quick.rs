//! A quick parse. Of the few longest phrases at a place, it takes the one after which the next
//! reaches furthest for its cost.
//!
//! Many stretches of the text are parsed at once, to overlap their cache misses. The parse from a
//! place depends on nothing before it, so two of them are one from where they first meet.

use super::matcher::{Match, Matcher, PADDING, PLACES, Queries};
use crate::bits::cpu::fastest;

/// The most phrases that can be weighed at a place.
pub const MAX_CHOICES: usize = 4;
const LANES: usize = PLACES / MAX_CHOICES;
const STRETCH: usize = 1024;
/// Text is parsed in pieces of this length, which bounds the working memory.
const PIECE: usize = 256 << 10;
/// What a byte further is worth, against the rarity of a phrase.
const BYTE_WORTH: u32 = 9;

/// One stretch's parse.
#[derive(Clone, Copy, Default)]
struct Lane {
    at: u32,
    stop: u32,
    /// Where its next phrase goes in `taken`. The first is at the stretch's start.
    next: u32,
    /// The longest phrase at `at`.
    longest: Match,
}

/// One thread's working memory.
#[derive(Default)]
pub struct QuickParser {
    text: Vec<u8>,
    taken: Vec<Match>,
    queries: Queries,
}

impl QuickParser {
    /// Appends the phrases of `text`, weighing so many `choices` at each place.
    pub fn parse(&mut self, matcher: &Matcher, text: &[u8], choices: usize, out: &mut Vec<u32>) {
        for piece in text.chunks(PIECE) {
            self.text.clear();
            self.text.extend_from_slice(piece);
            self.text.extend([0; PADDING]);
            self.taken.resize(self.taken.len().max(piece.len()), Match::default());
            match choices {
                1 => self.parse_piece::<1>(matcher, out),
                2 => self.parse_piece::<2>(matcher, out),
                3 => self.parse_piece::<3>(matcher, out),
                _ => self.parse_piece::<MAX_CHOICES>(matcher, out),
            }
        }
    }

    fn parse_piece<const N: usize>(&mut self, matcher: &Matcher, out: &mut Vec<u32>) {
        let (text, taken, queries) = (&self.text[..], &mut self.taken[..], &mut self.queries);
        let end = (text.len() - PADDING) as u32;
        let mut waiting = (0..end).step_by(STRETCH);
        let (mut lanes, mut done) = (Vec::with_capacity(LANES), vec![Lane::default(); waiting.len()]);
        while lanes.len() + waiting.len() > 0 {
            let start =
                |at: u32| Lane { at, next: at, stop: end.min(at + STRETCH as u32), ..Lane::default() };
            // A new lane's first step takes no text, and only finds the longest phrase at its start.
            lanes.extend(waiting.by_ref().take(LANES - lanes.len()).map(start));
            while lanes.iter().fold(true, |all, lane| all & (lane.at < lane.stop)) {
                step::<N>(matcher, text, queries, &mut lanes, taken);
            }
            for lane in lanes.extract_if(.., |lane| lane.at >= lane.stop) {
                done[(lane.stop as usize - 1) / STRETCH] = lane;
            }
        }
        let mut lane = Lane::default();
        for (stretch, start) in done.into_iter().zip((0..).step_by(STRETCH)) {
            let (mut phrases, mut at) = (&taken[start as usize..stretch.next as usize], start);
            while lane.at < stretch.stop {
                while let [first, rest @ ..] = phrases
                    && at < lane.at
                {
                    (phrases, at) = (rest, at + first.len());
                }
                if at == lane.at {
                    out.extend(phrases.iter().map(|phrase| phrase.id()));
                    lane = stretch;
                } else {
                    let mut one = [Match::default()];
                    lane.next = 0;
                    step::<N>(matcher, text, queries, std::slice::from_mut(&mut lane), &mut one);
                    out.push(one[0].id());
                }
            }
        }
    }
}

/// Moves each lane on by one phrase.
fn step<const N: usize>(
    matcher: &Matcher,
    text: &[u8],
    queries: &mut Queries,
    lanes: &mut [Lane],
    taken: &mut [Match],
) {
    fastest(
        #[inline(always)]
        |_| {
            let end = (text.len() - PADDING) as u32;
            let mut choices = [[Match::default(); N]; LANES];
            for ((lane, choices), places) in
                lanes.iter().zip(&mut choices).zip(queries.at.as_chunks_mut::<N>().0)
            {
                choices[0] = lane.longest;
                for choice in 1..N {
                    let longer = choices[choice - 1];
                    choices[choice] = if longer.len() == 0 { longer } else { matcher.shorter(longer) };
                }
                for choice in 0..N {
                    places[choice] = lane.at + choices[choice].len();
                }
            }
            matcher.longest(text, queries, lanes.len() * N, |_, at| end - at);
            for ((lane, choices), nexts) in
                lanes.iter_mut().zip(&choices).zip(queries.found.as_chunks::<N>().0)
            {
                // The low bits carry the choice through `max`, and prefer the longest.
                let score = |choice: usize| {
                    let (first, next) = (choices[choice], nexts[choice]);
                    let gain = (first.len() + next.len()) * BYTE_WORTH + 32 - first.rarity() - next.rarity();
                    gain as usize * MAX_CHOICES + (N - 1 - choice)
                };
                let is_last = lane.at + choices[0].len() == end;
                let mut best = 0;
                for choice in 0..N {
                    best = best.max(score(choice));
                }
                let best = if is_last { 0 } else { (N - 1).saturating_sub(best % MAX_CHOICES) };
                taken[lane.next as usize] = choices[best];
                lane.next += u32::from(choices[best].len() > 0);
                (lane.at, lane.longest) = (lane.at + choices[best].len(), nexts[best]);
                if N > 1 {
                    matcher.prefetch_shorter(lane.longest);
                }
            }
        },
    );
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bits::cpu::PORTABLE;
    use crate::grammar::phrases::Phrases;

    #[test]
    fn every_parse_spells_its_text_and_more_choices_take_fewer_phrases() {
        let mut rng = fastrand::Rng::with_seed(12);
        let mut text: Vec<u8> = (0..20_000).map(|_| b"aab\0"[rng.usize(..4)]).collect();
        text[5000..9000].fill(b'a');
        let words: Vec<&[u8]> =
            (0..3000).map(|i| &text[rng.usize(..19_900)..][..2 + i % 7 + i / 2990 * 60]).collect();
        let bytes: Vec<u8> = (0..=255).collect();
        let phrases = Phrases::new(bytes.chunks(1).chain(words));
        let (matcher, mut parser) = (Matcher::new(&phrases), QuickParser::default());
        let mut count = |len: usize, choices| {
            let [portable, wide] = [true, false].map(|portable| {
                PORTABLE.set(portable);
                let mut ids = Vec::new();
                parser.parse(&matcher, &text[..len], choices, &mut ids);
                ids
            });
            assert_eq!(portable, wide);
            assert_eq!(wide.iter().flat_map(|&id| phrases.get(id)).copied().collect::<Vec<_>>(), text[..len]);
            wide.len()
        };
        for len in (0..40).chain(1020..1030) {
            count(len, 1 + len % MAX_CHOICES);
        }
        assert!(count(20_000, 3) < count(20_000, 1));
    }
}
