//! The `token` command, which mints a JWT.

use std::io::{self, Write};
use std::time::Duration;

use clap::Args;

use super::secrets::JwtFlags;
use super::{Outcome, values};
use crate::access::{self, Scope};

#[derive(Args)]
#[command(
    after_help = "Example:\n  durable-streams token --jwt-secret-file secret --scope 'read:chat/** write:chat/42'"
)]
pub struct Token {
    /// What it may do: read:GLOB, write:GLOB, admin:GLOB or proxy; repeatable, or separated by spaces
    #[arg(long, env = "DS_SCOPE", required = true, value_parser = scopes)]
    scope: Vec<String>,
    /// How long it is valid
    #[arg(long, env = "DS_EXPIRES_IN", value_name = "TIME", default_value = "1h", value_parser = values::duration)]
    expires_in: Duration,
    /// Its sub claim, which the server ignores
    #[arg(long, env = "DS_SUBJECT")]
    subject: Option<String>,
    #[command(flatten)]
    jwt: JwtFlags,
}

fn scopes(text: &str) -> Result<String, &'static str> {
    let words: Vec<&str> = text.split_whitespace().collect();
    // No words are one empty scope, and refused as such.
    let joined = words.join(" ");
    joined.split(' ').try_for_each(|word| word.parse::<Scope>().map(drop))?;
    if joined.split(',').skip(1).any(|rest| rest.split(' ').next().is_some_and(|word| word.parse::<Scope>().is_ok())) {
        return Err("separate scopes by spaces, not commas");
    }
    Ok(joined)
}

impl Token {
    pub fn run(self) -> Outcome {
        let secret = self.jwt.secret()?.ok_or("give the server's secret with --jwt-secret or --jwt-secret-file")?;
        let seconds = self.expires_in.as_secs_f64().ceil() as u64;
        let token = access::mint(&secret, &self.scope.join(" "), &self.jwt.rules(), self.subject.as_deref(), seconds)?;
        Ok(writeln!(io::stdout(), "{token}")?)
    }
}
