//! Hashes: maps from fields to values, in which a field may have a deadline.
//!
//! A hash knows nothing of the time, and holds a field until it is removed. Commands see it through
//! [`Fields`] and change it through an [`Editor`], which pass over what has expired.

mod editor;
mod fields;
mod schedule;
#[cfg(test)]
mod tests;
mod values;

use std::mem;
use std::sync::Arc;

pub(crate) use self::editor::Changes;
pub use self::editor::Editor;
pub use self::fields::Fields;
use self::schedule::Schedule;
use self::values::Values;
use super::dict::Pair;
use super::{Limits, arc_footprint};
use crate::{Collection, Timestamp};

/// Removing a field counts as one more step for each time that its name is this long.
const STEP_BYTES: usize = 1 << 10;

/// Fields, each with a value and perhaps a deadline.
#[derive(Clone)]
pub struct Hash(Form);

#[derive(Clone)]
enum Form {
    Plain(Values),
    /// For just as long as some field has a deadline.
    Timed(Arc<Timed>),
}

#[derive(Clone)]
struct Timed {
    values: Values,
    schedule: Schedule,
}

impl Hash {
    /// The value of a field.
    pub fn get(&self, field: &[u8]) -> Option<&[u8]> {
        self.values().get(field)
    }

    /// Each field with its value.
    pub fn iter(&self) -> impl Iterator<Item = Pair<'_>> {
        self.values().iter()
    }

    /// The deadline of a field, if it has one.
    pub fn deadline(&self, field: &[u8]) -> Option<Timestamp> {
        self.schedule()?.get(field)
    }

    /// The earliest deadline, if any field has one.
    #[inline]
    pub fn first_deadline(&self) -> Option<Timestamp> {
        self.schedule()?.first()
    }

    /// Writes a field, which is left with no deadline. Returns whether it is new.
    pub fn insert(&mut self, field: &[u8], value: &[u8], limits: &Limits) -> bool {
        self.clear_deadline(field);
        self.values_mut().insert(field, value, limits)
    }

    /// Returns whether the field was there.
    pub fn remove(&mut self, field: &[u8]) -> bool {
        self.clear_deadline(field);
        self.values_mut().remove(field)
    }

    /// Changes the deadline of a field, which has to exist. No deadline is before the epoch.
    #[inline]
    pub fn set_deadline(&mut self, field: &[u8], deadline: Option<Timestamp>) {
        debug_assert!(self.get(field).is_some());
        match deadline {
            Some(deadline) => self.schedule_mut().insert(field, deadline),
            None => self.clear_deadline(field),
        }
    }

    /// Removes fields whose deadlines are before `now`, earliest first, and returns their names.
    /// It stops once it has spent `budget`, but not before the first.
    pub(crate) fn take_expired(&mut self, now: Timestamp, budget: &mut usize) -> Vec<Box<[u8]>> {
        let Some(schedule) = self.schedule() else { return Vec::new() };
        let mut names = Vec::<Box<[u8]>>::new();
        for name in schedule.fields(0..schedule.count_before(now)) {
            names.push(name.into());
            *budget = budget.saturating_sub(1 + name.len() / STEP_BYTES);
            if *budget == 0 {
                break;
            }
        }
        names.iter().for_each(|name| _ = self.remove(name));
        names
    }

    #[inline]
    fn clear_deadline(&mut self, field: &[u8]) {
        if let Form::Timed(timed) = &mut self.0 {
            let Timed { values, schedule } = Arc::make_mut(timed);
            schedule.remove(field);
            if schedule.len() == 0 {
                self.0 = Form::Plain(mem::take(values));
            }
        }
    }

    #[inline]
    fn values(&self) -> &Values {
        match &self.0 {
            Form::Plain(values) => values,
            Form::Timed(timed) => &timed.values,
        }
    }

    #[inline]
    fn values_mut(&mut self) -> &mut Values {
        match &mut self.0 {
            Form::Plain(values) => values,
            Form::Timed(timed) => &mut Arc::make_mut(timed).values,
        }
    }

    #[inline]
    fn schedule(&self) -> Option<&Schedule> {
        if let Form::Timed(timed) = &self.0 { Some(&timed.schedule) } else { None }
    }

    /// The caller adds a deadline to it.
    fn schedule_mut(&mut self) -> &mut Schedule {
        if let Form::Plain(values) = &mut self.0 {
            let timed = Timed { values: mem::take(values), schedule: Schedule::default() };
            self.0 = Form::Timed(Arc::new(timed));
        }
        let Form::Timed(timed) = &mut self.0 else { unreachable!("it has just been made so") };
        &mut Arc::make_mut(timed).schedule
    }
}

impl Default for Hash {
    fn default() -> Self {
        Self(Form::Plain(Values::default()))
    }
}

impl Collection for Hash {
    fn len(&self) -> usize {
        self.values().len()
    }

    fn heap_size(&self) -> usize {
        let timing = self.schedule().map_or(0, |it| arc_footprint::<Timed>() + it.heap_size());
        self.values().heap_size() + timing
    }

    fn encoding(&self) -> &'static str {
        match &self.0 {
            Form::Plain(values) => values.encoding(),
            // Valkey has no compact form with deadlines.
            Form::Timed(_) => "hashtable",
        }
    }
}
