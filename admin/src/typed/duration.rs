//! Durations, in which a capital M is a month.

use std::str::FromStr;
use std::time::Duration;

/// A duration, with the text that it was read from.
#[derive(Clone, Debug)]
pub(crate) struct TypedDuration {
    value: Duration,
    text: String,
}

impl FromStr for TypedDuration {
    type Err = humantime::DurationError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(TypedDuration { value: humantime::parse_duration(text)?, text: text.to_owned() })
    }
}

impl TypedDuration {
    /// The duration, once the operator has been told if it counts months where minutes may have been meant.
    pub(crate) fn checked(&self, flag: &str) -> anyhow::Result<Duration> {
        if self.text.split(|c: char| !c.is_ascii_alphabetic()).any(|unit| unit == "M") {
            let (text, minutes) = (&self.text, self.text.replace('M', "m"));
            let months = text.replace('M', "months");
            super::ask_or_warn(&format!(
                "{flag} {text} counts months. Write {minutes} for minutes, or {months} if that is meant."
            ))?;
        }
        Ok(self.value)
    }
}
