//! Picks the wanted fields out of JSON objects without allocating.
//!
//! A producer writes its fields in the same order every time. So the picker remembers the bytes that led up to
//! each value in the last record, such as `,"amount":`, and one comparison replaces reading and looking up a name.

use foldhash::HashMap;

use super::scan::{Fault, Scanner, Shape, Token};
use crate::format::datum::no_fields;

/// Fields after this many are read without a guess, which bounds the memory for guesses.
const MAX_GUESSES: usize = 512;
/// The slot of the whole document.
const ROOT: usize = 0;
/// The slot that takes every unwanted value.
const UNWANTED: usize = 1;

/// Finds the values at a set of paths, each of which has a slot.
pub(in crate::format) struct Picker {
    /// An object comes before those inside it.
    objects: Vec<Object>,
    slots: Vec<Token>,
}

/// An object that has wanted fields.
struct Object {
    slot: usize,
    fields: HashMap<String, usize>,
    guesses: Vec<Guess>,
}

/// The bytes from the end of one value to the colon before the next, and the slot that they lead to.
#[derive(Clone, Copy)]
struct Guess {
    bytes: [u8; 48],
    mask: u128,
    length: usize,
    slot: usize,
}

impl Guess {
    /// Stands in for a name that is too long to remember: no text starts with these bytes.
    const NEVER: Self = Self { bytes: [0xff; 48], mask: u128::MAX, length: 16, slot: UNWANTED };

    fn new(lead: &[u8], slot: usize) -> Self {
        let mut bytes = [0; 48];
        let Some(start) = bytes.get_mut(..lead.len()) else {
            return Self::NEVER;
        };
        start.copy_from_slice(lead);
        let mask = u128::MAX >> (8 * 16_usize.saturating_sub(lead.len()));
        Self { bytes, mask, length: lead.len(), slot }
    }

    #[inline(always)]
    fn matches(&self, text: &[u8]) -> bool {
        match (text.first_chunk(), self.bytes.first_chunk()) {
            (Some(found), Some(expected)) if self.length <= 16 => {
                u128::from_le_bytes(*found) & self.mask == u128::from_le_bytes(*expected)
            }
            _ => text.starts_with(&self.bytes[..self.length]),
        }
    }
}

impl Picker {
    pub(in crate::format) fn new() -> Self {
        Self { objects: vec![Object::new(ROOT)], slots: vec![Token::default(); 2] }
    }

    /// Asks for the value at `path`, and returns its slot.
    pub(in crate::format) fn want(&mut self, path: &[String]) -> usize {
        let mut slot = ROOT;
        for step in path {
            let index = self.objects.iter().position(|object| object.slot == slot).unwrap_or_else(|| {
                self.objects.push(Object::new(slot));
                self.objects.len() - 1
            });
            slot = *self.objects[index].fields.entry(step.clone()).or_insert_with(|| {
                self.slots.push(Token::default());
                self.slots.len() - 1
            });
        }
        slot
    }

    /// What the last document had for `slot`. An absent value is null.
    #[inline]
    pub(in crate::format) fn token(&self, slot: usize) -> Token {
        self.slots[slot]
    }

    /// Checks a whole document and fills the slots. Returns false, having done nothing, if it is not an object.
    #[inline]
    pub(in crate::format) fn pick(&mut self, text: &str, max_depth: usize) -> Result<bool, String> {
        let mut scanner = Scanner::new(text.as_bytes(), 0);
        if scanner.peek() != b'{' {
            return Ok(false);
        }
        self.slots.fill(Token::default());
        self.slots[ROOT] = Token::new(Shape::Object, scanner.at, text.len());
        for object in &mut self.objects {
            let token = self.slots[object.slot];
            match token.shape {
                Shape::Null => continue,
                Shape::Object => scanner.at = token.range().start,
                _ => return Err(object.mismatch(token, text, max_depth)),
            }
            let read = object.read(text, &mut scanner, &mut self.slots, max_depth - 1);
            read.and_then(|()| if object.slot == ROOT { scanner.end() } else { Ok(()) })
                .map_err(|fault| scanner.explain(fault))?;
        }
        Ok(true)
    }
}

impl Object {
    fn new(slot: usize) -> Self {
        Self { slot, fields: HashMap::default(), guesses: Vec::new() }
    }

    #[inline]
    fn read(&mut self, text: &str, scanner: &mut Scanner<'_>, slots: &mut [Token], depth: usize) -> Result<(), Fault> {
        let mut position = 0;
        loop {
            let slot = match self.guesses.get(position) {
                Some(guess) if guess.matches(&scanner.text[scanner.at..]) => {
                    scanner.at += guess.length;
                    guess.slot
                }
                _ => {
                    let start = scanner.at;
                    if !scanner.next_item(position == 0, b'}')? {
                        return Ok(());
                    }
                    scanner.aside(|scanner| self.learn(text, scanner, start, position))?
                }
            };
            slots[slot] = scanner.value(depth)?;
            position += 1;
        }
    }

    /// Reads a name that was not the expected one, and expects it at this position from now on.
    #[inline(never)]
    fn learn(&mut self, text: &str, scanner: &mut Scanner<'_>, start: usize, position: usize) -> Result<usize, Fault> {
        let name = scanner.name()?.string(text)?;
        let slot = self.fields.get(&*name).copied().unwrap_or(UNWANTED);
        let guess = Guess::new(&scanner.text[start..scanner.at], slot);
        match self.guesses.get_mut(position) {
            Some(old) => *old = guess,
            None if position < MAX_GUESSES => self.guesses.push(guess),
            None => {}
        }
        Ok(slot)
    }

    #[cold]
    fn mismatch(&self, token: Token, text: &str, max_depth: usize) -> String {
        let field = self.fields.keys().min().map_or("", String::as_str);
        token.datum(text, max_depth).map_or_else(|reason| reason, |found| no_fields(&found, field))
    }
}
