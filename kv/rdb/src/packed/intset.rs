//! Intsets: a width, a count, and that many integers of that width in ascending order.

use super::{Element, Elements, take_integer, take_size};

pub(super) struct Intset<'a> {
    rest: &'a [u8],
    width: usize,
    count: usize,
    last: Option<i64>,
}

impl<'a> Elements<'a> for Intset<'a> {
    const NAME: &'static str = "an intset";

    fn open(mut rest: &'a [u8]) -> Option<Self> {
        let (width, count) = (take_size(&mut rest)?, take_size(&mut rest)?);
        let fits = matches!(width, 2 | 4 | 8) && count.checked_mul(width) == Some(rest.len());
        fits.then_some(Self { rest, width, count, last: None })
    }

    fn next(&mut self) -> Option<Element<'a>> {
        let number = take_integer(&mut self.rest, self.width)?;
        (self.last.replace(number) < Some(number)).then_some(Element::Integer(number))
    }

    fn is_complete(&self, count: usize) -> bool {
        count == self.count
    }
}
