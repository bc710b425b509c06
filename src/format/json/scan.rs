//! Finds where JSON values end, checking their syntax and building nothing.

use std::ops::Range;

/// What kind of value a token is.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
// As wide as a token's other fields, and so is `Fault`. Copying the padding would take half the scan's time.
#[repr(u32)]
pub(in crate::format) enum Shape {
    #[default]
    Null,
    True,
    False,
    /// A whole number of at most 18 digits, which always fits 64 bits.
    Int,
    Number,
    /// A string without escapes, and so without NUL.
    Plain,
    Escaped,
    Array,
    Object,
}

/// A well-formed value in a document. The range of a string leaves out its quotes.
#[derive(Debug, Clone, Copy, Default)]
pub(in crate::format) struct Token {
    pub(in crate::format) shape: Shape,
    start: u32,
    end: u32,
}

impl Token {
    /// Positions fit 32 bits because the size of a record is limited.
    #[inline]
    pub(super) fn new(shape: Shape, start: usize, end: usize) -> Self {
        Self { shape, start: start as u32, end: end as u32 }
    }

    #[inline]
    pub(in crate::format) fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

#[derive(Debug, Clone, Copy)]
#[repr(u32)]
pub(super) enum Fault {
    Value,
    Name,
    Colon,
    Comma,
    Digit,
    Escape,
    Control,
    Surrogate,
    Trailing,
    TooDeep,
}

impl Fault {
    pub(super) fn reason(self) -> &'static str {
        match self {
            Self::Value => "expected a value",
            Self::Name => "expected a field name in double quotes",
            Self::Colon => "expected a colon",
            Self::Comma => "expected a comma or a closing bracket",
            Self::Digit => "expected a digit",
            Self::Escape => "a string has an unknown escape",
            Self::Control => "a string has an unescaped control character",
            Self::Surrogate => "a string has half of a surrogate pair, which is no character",
            Self::Trailing => "more follows the end of the document; a record holds one",
            Self::TooDeep => "it nests deeper than the format's `max_depth`",
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Scanner<'a> {
    pub(super) text: &'a [u8],
    pub(super) at: usize,
}

impl<'a> Scanner<'a> {
    #[inline]
    pub(super) fn new(text: &'a [u8], at: usize) -> Self {
        Self { text, at }
    }

    #[cold]
    pub(super) fn explain(self, fault: Fault) -> String {
        match fault {
            _ if self.text.trim_ascii().is_empty() => {
                "the record is empty, which is neither JSON nor a tombstone".to_owned()
            }
            Fault::TooDeep | Fault::Surrogate => {
                format!("cannot read the JSON at byte {}: {}", self.at + 1, fault.reason())
            }
            _ if self.at >= self.text.len() => {
                format!("malformed JSON: it is cut short after {} bytes", self.text.len())
            }
            _ => {
                let found = String::from_utf8_lossy(&self.text[self.at..self.text.len().min(self.at + 16)]);
                format!("malformed JSON at byte {} ({found:?}): {}", self.at + 1, fault.reason())
            }
        }
    }

    /// Runs a step that is not inlined on a copy, so that this scanner can stay in registers.
    #[inline(always)]
    pub(super) fn aside<T>(&mut self, step: impl FnOnce(&mut Self) -> T) -> T {
        let mut copy = *self;
        let result = step(&mut copy);
        self.at = copy.at;
        result
    }

    /// The current byte, or zero at the end, which is valid nowhere.
    #[inline(always)]
    pub(super) fn byte(&self) -> u8 {
        self.text.get(self.at).copied().unwrap_or(0)
    }

    /// The next byte that is not white space.
    #[inline(always)]
    pub(super) fn peek(&mut self) -> u8 {
        loop {
            let byte = self.byte();
            if byte > b' ' || !matches!(byte, b' ' | b'\n' | b'\r' | b'\t') {
                return byte;
            }
            self.at += 1;
        }
    }

    #[inline]
    pub(super) fn end(&mut self) -> Result<(), Fault> {
        self.peek();
        if self.at == self.text.len() { Ok(()) } else { Err(Fault::Trailing) }
    }

    /// Steps over an opening bracket or a comma, and says whether an item follows. If none does, steps over `close`.
    #[inline(always)]
    pub(super) fn next_item(&mut self, first: bool, close: u8) -> Result<bool, Fault> {
        if first {
            self.at += 1;
        }
        match self.peek() {
            byte if byte == close => {
                self.at += 1;
                Ok(false)
            }
            _ if first => Ok(true),
            b',' => {
                self.at += 1;
                Ok(true)
            }
            _ => Err(Fault::Comma),
        }
    }

    /// Steps over a field's name and its colon.
    #[inline]
    pub(super) fn name(&mut self) -> Result<Token, Fault> {
        if self.peek() != b'"' {
            return Err(Fault::Name);
        }
        let name = self.string()?;
        if self.peek() != b':' {
            return Err(Fault::Colon);
        }
        self.at += 1;
        Ok(name)
    }

    /// Steps over a value that nests at most `depth` deep.
    #[inline(always)]
    pub(super) fn value(&mut self, depth: usize) -> Result<Token, Fault> {
        match self.peek() {
            b'"' => self.string(),
            b'0'..=b'9' | b'-' => self.number(),
            _ => self.aside(|scanner| scanner.other(depth)),
        }
    }

    #[inline(never)]
    fn other(&mut self, depth: usize) -> Result<Token, Fault> {
        let start = self.at;
        let (shape, close) = match &self.text[start..] {
            [b'n', b'u', b'l', b'l', ..] => return Ok(self.word(Shape::Null, 4)),
            [b't', b'r', b'u', b'e', ..] => return Ok(self.word(Shape::True, 4)),
            [b'f', b'a', b'l', b's', b'e', ..] => return Ok(self.word(Shape::False, 5)),
            [b'[', ..] => (Shape::Array, b']'),
            [b'{', ..] => (Shape::Object, b'}'),
            _ => return Err(Fault::Value),
        };
        let depth = depth.checked_sub(1).ok_or(Fault::TooDeep)?;
        while self.next_item(self.at == start, close)? {
            if shape == Shape::Object {
                self.name()?;
            }
            self.value(depth)?;
        }
        Ok(Token::new(shape, start, self.at))
    }

    fn word(&mut self, shape: Shape, length: usize) -> Token {
        self.at += length;
        Token::new(shape, self.at - length, self.at)
    }

    #[inline(always)]
    fn number(&mut self) -> Result<Token, Fault> {
        let start = self.at;
        self.at += usize::from(self.byte() == b'-');
        let digits = if self.byte() == b'0' {
            self.at += 1;
            1
        } else {
            self.digits()?
        };
        let mut shape = if digits <= 18 { Shape::Int } else { Shape::Number };
        if self.byte() == b'.' {
            self.at += 1;
            self.digits()?;
            shape = Shape::Number;
        }
        if self.byte() | 0x20 == b'e' {
            self.at += 1;
            self.at += usize::from(matches!(self.byte(), b'+' | b'-'));
            self.digits()?;
            shape = Shape::Number;
        }
        Ok(Token::new(shape, start, self.at))
    }

    #[inline(always)]
    fn digits(&mut self) -> Result<usize, Fault> {
        let start = self.at;
        self.skip(|word| {
            let values = word ^ each(b'0');
            values.wrapping_add(each(0x80 - 10)) | values
        });
        if self.at == start { Err(Fault::Digit) } else { Ok(self.at - start) }
    }

    #[inline(always)]
    fn string(&mut self) -> Result<Token, Fault> {
        self.at += 1;
        let (start, mut shape) = (self.at, Shape::Plain);
        loop {
            self.skip(|word| {
                let below = |word: u64, limit: u8| word.wrapping_sub(each(limit)) & !word;
                below(word ^ each(b'"'), 1) | below(word ^ each(b'\\'), 1) | below(word, b' ')
            });
            match self.byte() {
                b'"' => {
                    self.at += 1;
                    return Ok(Token::new(shape, start, self.at - 1));
                }
                b'\\' => {
                    self.at += escape_length(&self.text[self.at + 1..])?;
                    shape = Shape::Escaped;
                }
                _ => return Err(Fault::Control),
            }
        }
    }

    /// Moves, eight bytes at a time, to the first byte whose top bit `stops` sets. It must set it for a zero byte.
    ///
    /// Carries may set bits for later bytes too, which does no harm.
    #[inline(always)]
    fn skip(&mut self, stops: impl Fn(u64) -> u64) {
        loop {
            let word = match self.text.get(self.at..self.at + 8).and_then(<[u8]>::first_chunk) {
                Some(bytes) => u64::from_le_bytes(*bytes),
                None => self.last_word(),
            };
            let found = stops(word) & each(0x80);
            if found != 0 {
                self.at += found.trailing_zeros() as usize / 8;
                return;
            }
            self.at += 8;
        }
    }

    /// The fewer than eight bytes that are left, followed by zeros.
    #[inline]
    fn last_word(self) -> u64 {
        let left = &self.text[self.at..];
        match self.text.last_chunk() {
            Some(last) => u64::from_le_bytes(*last).unbounded_shr(8 * (8 - left.len() as u32)),
            None => left.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte)),
        }
    }
}

const fn each(byte: u8) -> u64 {
    u64::from_le_bytes([byte; 8])
}

fn escape_length(after_backslash: &[u8]) -> Result<usize, Fault> {
    match after_backslash {
        [b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => Ok(2),
        [b'u', a, b, c, d, ..] if [a, b, c, d].iter().all(|digit| digit.is_ascii_hexdigit()) => Ok(6),
        _ => Err(Fault::Escape),
    }
}
