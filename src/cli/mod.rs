//! The command line: it parses the arguments, and either starts the server or runs one command.
//!
//! Without a command, `serve` turns the flags into the server's configuration. Groups of flags have files of their own:
//! `access`, `bucket`, `cluster`, `features` and `logging`. `values` parses sizes and durations, and `secrets` reads secrets from
//! flags or files. `proxy_headers` parses the headers that the proxy attaches, `memory_limit` lowers some defaults in a
//! container, and `log_queue` keeps logging from blocking. Every flag of the server can also be given as a variable
//! that starts with `DS_`, and `variables` tidies those.
//!
//! The commands in `streams` are clients of a running server. `maintenance` works on a data directory, `archive` moves
//! streams between stores with the help of `scratch` files, `token` mints a JWT, and `health` probes a server for a container's health check.
//!
//! Every failure is printed as one line that names the cause and what to do, and that never quotes a secret.

mod access;
mod archive;
mod bucket;
mod cluster;
mod features;
mod health;
mod log_queue;
mod logging;
mod maintenance;
mod memory_limit;
mod proxy_headers;
mod scratch;
mod secrets;
mod serve;
mod streams;
mod token;
mod values;
mod variables;

use std::error::Error;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use clap_complete::Shell;

use self::variables::Findings;
use crate::client::{self, Cause};

const EXAMPLES: &str = "\
Examples:
  durable-streams                          Serve from memory, on 127.0.0.1:4437
  durable-streams --data-dir data          Keep streams on disk
  durable-streams --host 0.0.0.0 --auth-token-file token
                                           Serve the network, to those who have the token
  make 2>&1 | durable-streams append build/42 --close
                                           Stream a command's output to a server
  durable-streams read build/42 --follow   Follow it from elsewhere
  durable-streams check --data-dir data    Verify a data directory";

/// A server for durable, append-only streams over plain HTTP
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true, args_override_self = true, after_help = EXAMPLES)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    serve: serve::Flags,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Streams(streams::Command),
    /// Mint a JWT for a server that has --jwt-secret
    Token(token::Token),
    /// Verify every byte of a bucket, or of a data directory that no server is using
    Check(maintenance::Check),
    /// Copy a data directory, even while a server is using it
    Backup(maintenance::Backup),
    /// Write all or some streams to an archive, with their offsets, producers, forks and snapshots
    Export(archive::Export),
    /// Read an archive into a data directory or a cluster
    Import(archive::Import),
    /// Exit with 0 if a server on this machine answers
    Health(health::Health),
    /// Print a shell's completions
    #[command(after_help = "Example:\n  source <(durable-streams completions bash)")]
    Completions { shell: Shell },
}

type Outcome = Result<(), Box<dyn Error>>;

/// Exits with 2 for a mistake in the arguments, and with 1 for any failure that has no code of its own.
pub fn run() -> ExitCode {
    let (mut words, mut findings) = (std::env::args_os().collect(), Findings::default());
    let parser = variables::tidy(Arguments::command(), &mut words, &mut findings);
    let arguments = match parser.try_get_matches_from(words).and_then(|found| Arguments::from_arg_matches(&found)) {
        Ok(arguments) => arguments,
        Err(error) if matches!(error.kind(), ErrorKind::DisplayHelp | ErrorKind::DisplayVersion) => error.exit(),
        Err(error) => return fail(&in_one_line(&error), 2),
    };
    if arguments.command.is_some() {
        findings.warnings.iter().for_each(client::warn);
    }
    let outcome = match arguments.command {
        None => return arguments.serve.run(findings),
        Some(Command::Streams(command)) => match command.run() {
            Err(failure) if failure.cause != Cause::OutputClosed => {
                return fail(&format!("error: {failure}"), failure.cause as u8);
            }
            _ => Ok(()),
        },
        Some(Command::Completions { shell }) => print_completions(shell),
        Some(Command::Token(token)) => token.run(),
        Some(Command::Health(health)) => health.run(),
        Some(Command::Check(check)) => check.run(),
        Some(Command::Backup(backup)) => backup.run(),
        Some(Command::Export(export)) => export.run(),
        Some(Command::Import(import)) => import.run(),
    };
    outcome.map_or_else(|error| fail(&format!("error: {error}"), 1), |()| ExitCode::SUCCESS)
}

/// By way of memory, since the generator panics if it cannot write.
fn print_completions(shell: Shell) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), env!("CARGO_PKG_NAME"), &mut script);
    Ok(io::stdout().write_all(&script)?)
}

/// Keeps the complaint and any tip, and leaves the usage to `--help`.
fn in_one_line(error: &clap::Error) -> String {
    let is_stray =
        matches!(error.kind(), ErrorKind::UnknownArgument | ErrorKind::InvalidSubcommand | ErrorKind::ArgumentConflict);
    let secret_flags = ["--auth-token", "--jwt-secret", "--nats-password", "--proxy-header"];
    if is_stray && std::env::args_os().any(|argument| secret_flags.iter().any(|flag| argument == *flag)) {
        return "error: an argument is unknown or conflicts with another, and is not shown since it may be part of a secret; \
            give the secret as --FLAG='SECRET' or in a file, and see --help".into();
    }
    let text = error.to_string();
    let paragraphs = text.split("\n\n").take_while(|part| !part.starts_with("Usage:") && !part.starts_with("For more"));
    let sentences: Vec<String> = paragraphs.map(|part| part.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    format!("{}; see --help", sentences.join("; "))
}

fn fail(line: &str, code: u8) -> ExitCode {
    // With nowhere to report to, the code alone must do.
    drop(writeln!(io::stderr(), "{line}"));
    ExitCode::from(code)
}
