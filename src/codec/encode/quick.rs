//! The quick parser. It compares the few longest phrases at a position, and takes the one after which the
//! next phrase reaches furthest for their cost.
//!
//! The text is cut into segments, and many segments are parsed at once, each in a *lane*, so that their cache
//! misses overlap. A parse hardly depends on where it started, so the parses of two adjacent segments are
//! joined at the first position where both have a phrase boundary.

use super::matcher::{ANY_LENGTH, MAX_MATCH_LEN, MAX_POSITIONS, Match, Matcher, PADDING, Probes};
use crate::codec::bits::cpu::kernel;

const SEGMENT_LEN: usize = 1024;
/// The capacity for one segment's phrases. With a power of two, all lanes would write to the same cache set.
const ROW: usize = SEGMENT_LEN + 16;
/// Text is parsed in pieces of this length, which bounds the working memory.
const PIECE_LEN: usize = 256 << 10;
/// The value of reaching one byte further, in the units of [`Match::rarity`].
const BYTE_WORTH: u32 = 9;

/// The state of one segment's parse.
#[derive(Clone, Copy, Default)]
struct Lane {
    at: u32,
    stop: u32,
    /// The index in `taken` for the lane's next phrase.
    next: u32,
    /// The longest phrase at `at`.
    longest: Match,
}

/// The active lanes as a structure of arrays, with the temporary values of one step.
struct Lanes {
    len: usize,
    at: [u32; MAX_POSITIONS],
    stop: [u32; MAX_POSITIONS],
    next: [u32; MAX_POSITIONS],
    longest: [Match; MAX_POSITIONS],
    /// The phrase that is being compared with the best one so far.
    choice: [Match; MAX_POSITIONS],
    /// Where `choice` ends.
    ends: [u32; MAX_POSITIONS],
    /// The mask of lengths that are worth trying after `choice`.
    allowed: [u32; MAX_POSITIONS],
    /// The longest phrase that follows `choice`.
    found: [Match; MAX_POSITIONS],
    best: [Match; MAX_POSITIONS],
    probes: Probes,
}

impl Default for Lanes {
    fn default() -> Lanes {
        let zeros = [0; MAX_POSITIONS];
        let none = [Match::default(); MAX_POSITIONS];
        Lanes {
            len: 0,
            at: zeros,
            stop: zeros,
            next: zeros,
            longest: none,
            choice: none,
            ends: zeros,
            allowed: zeros,
            found: none,
            best: none,
            probes: Probes::default(),
        }
    }
}

/// One thread's working memory for the quick parse.
#[derive(Default)]
pub struct QuickParser {
    text: Vec<u8>,
    /// The phrases of each segment, in rows of `ROW` items.
    taken: Vec<Match>,
    lanes: Box<Lanes>,
}

impl QuickParser {
    /// Appends the phrase numbers of `text` to `out`, comparing up to `choices` phrases at each position.
    pub fn parse(&mut self, matcher: &Matcher, text: &[u8], choices: usize, out: &mut Vec<u32>) {
        for piece in text.chunks(PIECE_LEN) {
            self.text.clear();
            self.text.extend_from_slice(piece);
            // The last phrase may run into this padding, and the phrase after it is looked up too.
            self.text.extend([0; MAX_MATCH_LEN + PADDING]);
            self.taken
                .resize(self.taken.len().max(piece.len().div_ceil(SEGMENT_LEN) * ROW), Match::default());
            let segments = self.parse_segments(matcher, piece.len() as u32, choices);
            self.join(matcher, &segments, choices, out);
        }
    }

    /// Parses all segments, and returns the final state of each one's lane.
    fn parse_segments(&mut self, matcher: &Matcher, end: u32, choices: usize) -> Vec<Lane> {
        let QuickParser { text, taken, lanes } = self;
        let mut waiting = (0..end).step_by(SEGMENT_LEN);
        let mut done = vec![Lane::default(); waiting.len()];
        while lanes.len + waiting.len() > 0 {
            // A new lane's first step takes no text, and only finds the longest phrase at its start.
            for at in waiting.by_ref().take(MAX_POSITIONS - lanes.len) {
                let stop = end.min(at + SEGMENT_LEN as u32);
                let next = at / SEGMENT_LEN as u32 * ROW as u32;
                lanes.push(Lane { at, stop, next, longest: Match::default() });
            }
            while lanes.step(matcher, text, choices, taken) {}
            for index in (0..lanes.len).rev() {
                if lanes.at[index] >= lanes.stop[index] {
                    let lane = lanes.remove(index);
                    done[(lane.stop as usize - 1) / SEGMENT_LEN] = lane;
                }
            }
        }
        done
    }

    /// Joins the segments' parses. Each is continued past its end until it meets the next segment's parse.
    fn join(&mut self, matcher: &Matcher, segments: &[Lane], choices: usize, out: &mut Vec<u32>) {
        let mut lane = Lane::default();
        let mut last = Match::default();
        for (row, segment) in segments.iter().enumerate() {
            let mut first = row * ROW;
            let mut at = (row * SEGMENT_LEN) as u32;
            while lane.at < segment.stop {
                while at < lane.at && first < segment.next as usize {
                    at += self.taken[first].len();
                    first += 1;
                }
                if at == lane.at {
                    out.extend(self.taken[first..segment.next as usize].iter().map(|phrase| phrase.id()));
                    lane = *segment;
                    last = self.taken[segment.next as usize - 1];
                } else {
                    last = self.step_alone(matcher, &mut lane, choices);
                    out.push(last.id());
                }
            }
        }
        // A last phrase that runs past the text is replaced by shorter ones.
        let end = segments.last().map_or(0, |segment| segment.stop);
        while lane.at > end {
            out.pop();
            lane = Lane { at: lane.at - last.len(), longest: matcher.shorter(last), ..lane };
            while lane.at < end {
                last = self.step_alone(matcher, &mut lane, 1);
                out.push(last.id());
            }
        }
    }

    fn step_alone(&mut self, matcher: &Matcher, lane: &mut Lane, choices: usize) -> Match {
        let mut taken = [Match::default()];
        self.lanes.push(Lane { next: 0, ..*lane });
        self.lanes.step(matcher, &self.text, choices, &mut taken);
        *lane = self.lanes.remove(0);
        taken[0]
    }
}

impl Lanes {
    fn push(&mut self, lane: Lane) {
        self.set(self.len, lane);
        self.len += 1;
    }

    fn set(&mut self, index: usize, Lane { at, stop, next, longest }: Lane) {
        self.at[index] = at;
        self.stop[index] = stop;
        self.next[index] = next;
        self.longest[index] = longest;
    }

    fn get(&self, index: usize) -> Lane {
        Lane {
            at: self.at[index],
            stop: self.stop[index],
            next: self.next[index],
            longest: self.longest[index],
        }
    }

    fn remove(&mut self, index: usize) -> Lane {
        let lane = self.get(index);
        self.len -= 1;
        self.set(index, self.get(self.len));
        lane
    }

    /// Advances every lane by one phrase, and returns whether none has reached the end of its segment.
    fn step(&mut self, matcher: &Matcher, text: &[u8], choices: usize, taken: &mut [Match]) -> bool {
        let Lanes { len, at, stop, next, longest, choice, ends, allowed, found, best, probes } = self;
        // The loops run over a multiple of eight lanes, so that the vectorized code needs no remainder loop.
        let whole = len.next_multiple_of(8).min(MAX_POSITIONS);
        let len = (*len).min(MAX_POSITIONS);
        let worth = |first: Match, second: Match| {
            (first.len() + second.len()) * BYTE_WORTH + 32 - first.rarity() - second.rarity()
        };
        kernel!(parse_block, |cpu| {
            for lane in 0..whole {
                choice[lane] = longest[lane];
                best[lane] = longest[lane];
                ends[lane] = at[lane] + longest[lane].len();
            }
            // From here on, `longest` is the phrase that follows the best choice so far.
            matcher.longest(cpu, text, (&ends[..len], &[ANY_LENGTH; MAX_POSITIONS]), longest, probes);
            for _ in 1..choices {
                for choice in &mut choice[..len] {
                    *choice = matcher.shorter(*choice);
                }
                for lane in 0..whole {
                    // Only a phrase that reaches about as far as the best so far is worth looking for.
                    let least =
                        (best[lane].len() + longest[lane].len()).saturating_sub(choice[lane].len() + 2);
                    ends[lane] = at[lane] + choice[lane].len();
                    allowed[lane] = ANY_LENGTH << least.min(31);
                }
                matcher.longest(cpu, text, (&ends[..len], allowed), found, probes);
                for lane in 0..whole {
                    let is_better = (choice[lane].len() < best[lane].len())
                        & (worth(choice[lane], found[lane]) > worth(best[lane], longest[lane]));
                    best[lane] = if is_better { choice[lane] } else { best[lane] };
                    longest[lane] = if is_better { found[lane] } else { longest[lane] };
                }
            }
            for lane in 0..len {
                taken[next[lane] as usize] = best[lane];
                if choices > 1 {
                    matcher.prefetch_shorter(longest[lane]);
                }
            }
            let mut continues = true;
            for lane in 0..whole {
                next[lane] += u32::from(best[lane].len() > 0);
                at[lane] += if lane < len { best[lane].len() } else { 0 };
                continues &= (at[lane] < stop[lane]) | (lane >= len);
            }
            continues
        },)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::bits::cpu::PORTABLE;
    use crate::codec::dictionary::phrases::Phrases;

    #[test]
    fn every_parse_expands_to_its_text_and_more_choices_take_fewer_phrases() {
        let mut rng = fastrand::Rng::with_seed(12);
        let mut text: Vec<u8> = (0..20_000).map(|_| b"aab\0"[rng.usize(..4)]).collect();
        text[5000..9000].fill(b'a');
        let words: Vec<&[u8]> =
            (0..3000).map(|i| &text[rng.usize(..19_900)..][..2 + i % 7 + i / 2990 * 60]).collect();
        let bytes: Vec<u8> = (0..=255).collect();
        let phrases = Phrases::new(bytes.chunks(1).chain(words));
        let matcher = Matcher::new(&phrases);
        let mut parser = QuickParser::default();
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
            count(len, 1 + len % 4);
        }
        assert!(count(20_000, 3) < count(20_000, 1));
    }
}
