//! Reading the `DS_` variables as orchestrators and env files really set them.
//!
//! | who | sets | taken as |
//! | --- | --- | --- |
//! | Compose, for an unset variable | an empty value | unset |
//! | Kubernetes and Docker links, for a service named `ds` | `DS_PORT=tcp://10.0.0.1:4437` | unset |
//! | `docker --env-file` | quotes, trailing spaces and `# comments` as part of the value | the value without them |
//! | ConfigMaps and YAML blocks | a final line break, or a list with one member a line | the value, or that list |
//!
//! The parser reads variables itself, and safe Rust cannot change them. So a variable that needs tidying is detached
//! from its flag, and its tidied value is given as an argument instead.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use clap::builder::{BoolishValueParser, TypedValueParser};
use clap::{Arg, Command};

use crate::bom;

const CREDENTIALS: [&str; 5] =
    ["DS_AUTH_TOKEN", "DS_AUTH_TOKEN_FILE", "DS_JWT_SECRET", "DS_JWT_SECRET_FILE", "DS_JWKS_URL"];

/// What the server should know of its variables.
#[derive(Default)]
pub struct Findings {
    /// These wait here, since the log's own flags have yet to be parsed.
    pub warnings: Vec<String>,
    /// A variable for a credential that is empty, which suggests that the server was meant to have one.
    pub empty_credential: Option<String>,
}

/// Returns the parser to use, and adds to the `arguments` for it.
pub fn tidy(command: Command, arguments: &mut Vec<OsString>, findings: &mut Findings) -> Command {
    findings.warnings.extend(unknown_variables(&command));
    tidy_from(command, arguments, 1, findings)
}

/// The arguments before `start` have named this command.
fn tidy_from(command: Command, arguments: &mut Vec<OsString>, start: usize, findings: &mut Findings) -> Command {
    let (word, start) = (arguments.get(start).cloned().unwrap_or_default(), start.min(arguments.len()));
    match command.find_subcommand(&word).map(|found| found.get_name().to_owned()) {
        // The parser would check the server's variables even for a command that does not use them.
        Some(name) => command
            .mut_args(|flag| flag.env(None))
            .mut_subcommand(name, |subcommand| tidy_from(subcommand, arguments, start + 1, findings)),
        None if word == "help" && command.has_subcommands() => command,
        None => command.mut_args(|flag| {
            let Some(replacement) = replacement(&flag, findings) else { return flag };
            if !is_given(&flag, arguments) {
                arguments.splice(start..start, replacement.map(OsString::from));
            }
            flag.env(None)
        }),
    }
}

/// A misspelt variable is otherwise silent, and `DS_DATADIR` would leave every stream in memory. Its value is not shown,
/// since it may be a secret.
fn unknown_variables(command: &Command) -> Vec<String> {
    fn names(command: &Command) -> Vec<&str> {
        let own = command.get_arguments().filter_map(|flag| flag.get_env()?.to_str());
        own.chain(command.get_subcommands().flat_map(names)).collect()
    }
    // Kubernetes sets these for a service named ds, or one whose name starts with ds-.
    let is_service_link = |name: &str| {
        name.contains("_SERVICE_")
            || name.contains("_TCP")
            || name.contains("_UDP")
            || std::env::var(name).is_ok_and(|it| it.starts_with("tcp://"))
    };
    let (known, set) = (names(command), std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()));
    let warn = |name: String| {
        let words = name[3..].to_ascii_uppercase();
        let has_its_words = |known: &str| format!("{known}_").contains(&format!("_{words}_"));
        let likeness = |known: &str| f64::from(has_its_words(known)) + strsim::jaro_winkler(&words, &known[3..]);
        let nearest = known.iter().max_by(|left, right| likeness(left).total_cmp(&likeness(right)));
        format!("the variable {name:?} is unknown, and is ignored; the nearest name is {}", nearest.unwrap_or(&""))
    };
    set.filter(|name| name.starts_with("DS_") && !known.contains(&name.as_str()) && !is_service_link(name))
        .map(warn)
        .collect()
}

fn is_given(flag: &Arg, arguments: &[OsString]) -> bool {
    let name = |argument: &OsString| Some(argument.to_string_lossy().strip_prefix("--")?.split('=').next()?.to_owned());
    arguments.iter().filter_map(name).any(|name| flag.get_long() == Some(&name))
}

/// Returns `None` if the flag's variable is fine as it is, and otherwise the argument, if any, that replaces it.
fn replacement(flag: &Arg, findings: &mut Findings) -> Option<Option<String>> {
    let (name, long) = (flag.get_env()?.to_str()?, flag.get_long()?);
    let raw = std::env::var(name).ok()?;
    let value = tidied(flag, name, &raw, findings);
    if value.is_empty() {
        if CREDENTIALS.contains(&name) {
            findings.empty_credential = Some(name.into());
        }
        return Some(None);
    }
    if name == "DS_PORT" && ["tcp://", "udp://", "sctp://"].iter().any(|scheme| value.starts_with(scheme)) {
        findings
            .warnings
            .push("DS_PORT is ignored, since it holds the address of a service named ds and not a port".into());
        return Some(None);
    }
    // A directory that was once made under an untidy name holds the user's data.
    if value == raw || (flag.get_id() == "data_dir" && Path::new(&raw).exists()) {
        return None;
    }
    if flag.get_action().takes_values() {
        return Some(Some(format!("--{long}={value}")));
    }
    let is_on = BoolishValueParser::new().parse_ref(&Command::default(), None, OsStr::new(&value)).ok()?;
    Some(is_on.then(|| format!("--{long}")))
}

fn tidied(flag: &Arg, name: &str, raw: &str, findings: &mut Findings) -> String {
    let (text, uncommented) = (bom::trim(raw), without_comments(raw));
    if uncommented.trim().is_empty() {
        return String::new();
    }
    if ["_TOKEN", "_SECRET", "_PASSWORD"].iter().any(|end| name.ends_with(end)) {
        // Any character may belong to a secret, and clients may be sending the quotes too.
        return match unquoted(text) {
            Some("") => String::new(),
            Some(_) => {
                findings.warnings.push(format!("{name} is in quotes, and they count as part of it"));
                text.into()
            }
            None => text.into(),
        };
    }
    // A header's value may hold a `#`.
    let text = if name == "DS_PROXY_HEADER" { text } else { bom::trim(&uncommented) };
    let text = unquoted(text).unwrap_or(text).trim();
    if flag.get_value_delimiter().is_none() {
        return text.into();
    }
    let members = text.split([',', '\n']).map(str::trim).map(|member| unquoted(member).unwrap_or(member));
    members.filter(|member| !member.is_empty()).collect::<Vec<_>>().join(",")
}

fn without_comments(text: &str) -> String {
    text.lines()
        .filter_map(|line| line.split(" #").next()?.split("\t#").next())
        .map(str::trim_end)
        .collect::<Vec<_>>()
        .join("\n")
}

fn unquoted(text: &str) -> Option<&str> {
    let inside = |quote| text.strip_prefix(quote)?.strip_suffix(quote).filter(|inside: &&str| !inside.contains(quote));
    ['"', '\''].into_iter().find_map(inside)
}
