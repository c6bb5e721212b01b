//! Text with the wildcards `*` and `?`, and the variables that name the caller.

use std::cell::Cell;

/// Matching costs up to a pattern's length times the text's, so one decision gets only this many steps.
const MAX_STEPS: usize = 1_000_000;

#[derive(Clone, Copy, PartialEq)]
enum Token {
    Literal(char),
    AnyOne,
    AnyRun,
    UserName,
}

pub(super) struct Pattern(Vec<Token>);

/// Which characters of a pattern's text are special.
#[derive(Clone, Copy)]
pub(super) struct Syntax {
    pub(super) wildcards: bool,
    pub(super) variables: bool,
}

impl Pattern {
    pub(super) fn parse(text: &str, syntax: Syntax) -> Result<Self, String> {
        let (mut tokens, mut rest) = (Vec::new(), text.chars());
        while let Some(character) = rest.next() {
            let variable = rest.as_str().strip_prefix('{').filter(|_| character == '$' && syntax.variables);
            tokens.push(match (character, variable.and_then(|rest| rest.split_once('}'))) {
                (_, Some((name, after))) => {
                    rest = after.chars();
                    match name.to_ascii_lowercase().as_str() {
                        "aws:username" | "aws:userid" => Token::UserName,
                        escaped @ ("*" | "?" | "$") => Token::Literal(char::from(escaped.as_bytes()[0])),
                        _ => return Err(format!("the variable ${{{name}}} is not supported")),
                    }
                }
                ('*', _) if syntax.wildcards => Token::AnyRun,
                ('?', _) if syntax.wildcards => Token::AnyOne,
                _ => Token::Literal(character),
            });
        }
        Ok(Pattern(tokens))
    }

    pub(super) fn is_literal(&self) -> bool {
        self.0.iter().all(|token| matches!(token, Token::Literal(_)))
    }

    pub(super) fn can_match_a_slash(&self) -> bool {
        self.0.iter().any(|token| matches!(token, Token::Literal('/') | Token::AnyOne | Token::AnyRun))
    }

    pub(super) fn has_a_slash(&self) -> bool {
        self.0.contains(&Token::Literal('/'))
    }

    pub(super) fn before_slash(&self) -> Pattern {
        // A run may cover the slash, so what follows it says nothing about the bucket.
        let end = self.0.iter().position(|token| matches!(token, Token::Literal('/') | Token::AnyRun));
        let len = end.map_or(self.0.len(), |at| at + usize::from(self.0[at] == Token::AnyRun));
        Pattern(self.0[..len].to_vec())
    }
}

/// Matches patterns on behalf of one caller, within a bound on the work.
pub(super) struct Matcher<'a> {
    user: Option<&'a str>,
    steps: Cell<usize>,
}

impl<'a> Matcher<'a> {
    pub(super) fn new(user: Option<&'a str>) -> Self {
        Matcher { user, steps: Cell::new(0) }
    }

    /// Whether the bound was reached, after which the answers mean nothing.
    pub(super) fn gave_up(&self) -> bool {
        self.steps.get() > MAX_STEPS
    }

    /// The pattern must be in lower case.
    pub(super) fn matches_ignoring_case(&self, pattern: &Pattern, text: &str) -> bool {
        self.steps.set(self.steps.get() + text.len());
        !self.gave_up() && self.run(pattern, &text.to_lowercase(), self.user.map(str::to_lowercase).as_deref())
    }

    /// A pattern that names the caller matches nothing for an anonymous one.
    pub(super) fn matches(&self, pattern: &Pattern, text: &str) -> bool {
        self.run(pattern, text, self.user)
    }

    fn run(&self, pattern: &Pattern, text: &str, user: Option<&str>) -> bool {
        let (mut tokens, mut text) = (&pattern.0[..], text);
        // Only the latest run ever needs to grow, which bounds the work by the product of the two lengths.
        let mut latest_run: Option<(&[Token], &str)> = None;
        let skip_one = |text| Some(str::chars(text)).and_then(|mut rest| rest.next().map(|_| rest.as_str()));
        loop {
            self.steps.set(self.steps.get() + 1);
            let advanced = match tokens.split_first() {
                _ if self.gave_up() => return false,
                None if text.is_empty() => return true,
                None => None,
                Some((Token::AnyRun, [])) => return true,
                Some((Token::AnyRun, after)) => Some(latest_run.insert((after, text)).1),
                Some((Token::AnyOne, _)) => skip_one(text),
                Some((Token::Literal(character), _)) => text.strip_prefix(*character),
                Some((Token::UserName, _)) => user.and_then(|user| text.strip_prefix(user)),
            };
            (tokens, text) = match advanced {
                Some(rest) => (&tokens[1..], rest),
                None => match latest_run.and_then(|(after, from)| Some((after, skip_one(from)?))) {
                    Some(grown) => *latest_run.insert(grown),
                    None => return false,
                },
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(pattern: &str) -> Pattern {
        Pattern::parse(pattern, Syntax { wildcards: true, variables: true }).unwrap()
    }

    #[test]
    fn a_costly_match_is_given_up() {
        let matcher = Matcher::new(None);
        assert!(
            !matcher.matches(&parse(&format!("*{}b", "a".repeat(16_000))), &"a".repeat(30_000)) && matcher.gave_up()
        );
    }

    #[test]
    fn wildcards_and_variables_match_what_they_stand_for() {
        let matches = |pattern, text| Matcher::new(Some("ann")).matches(&parse(pattern), text);
        for (pattern, text) in
            [("a*b?", "aéb-bé"), ("*", ""), ("a*", "a"), ("h/${aws:username}/*", "h/ann/x"), ("${*}", "*")]
        {
            assert!(matches(pattern, text), "{pattern} {text}");
        }
        for (pattern, text) in [("a*b", "abc"), ("?", ""), ("h/${aws:username}/*", "h/anna/x"), ("${*}", "x")] {
            assert!(!matches(pattern, text), "{pattern} {text}");
        }
    }
}
