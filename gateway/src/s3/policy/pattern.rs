//! Text with the wildcards `*` and `?`, and the variables that name the caller.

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

    pub(super) fn before_slash(&self) -> Pattern {
        // A run may cover the slash, so what follows it says nothing about the bucket.
        let end = self.0.iter().position(|token| matches!(token, Token::Literal('/') | Token::AnyRun));
        let len = end.map_or(self.0.len(), |at| at + usize::from(self.0[at] == Token::AnyRun));
        Pattern(self.0[..len].to_vec())
    }

    /// A pattern that names the caller matches nothing for an anonymous one.
    pub(super) fn matches(&self, text: &str, user: Option<&str>) -> bool {
        let (mut tokens, mut text) = (&self.0[..], text);
        // Only the latest run ever needs to grow, which bounds the work by the product of the two lengths.
        let mut latest_run: Option<(&[Token], &str)> = None;
        let skip_one = |text| Some(str::chars(text)).and_then(|mut rest| rest.next().map(|_| rest.as_str()));
        loop {
            let advanced = match tokens.split_first() {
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

    #[test]
    fn wildcards_and_variables_match_what_they_stand_for() {
        let matches = |pattern, text| {
            Pattern::parse(pattern, Syntax { wildcards: true, variables: true }).unwrap().matches(text, Some("ann"))
        };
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
