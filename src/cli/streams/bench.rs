//! The `bench` command, which runs loads against a server and prints their figures.

use std::io::{self, Write};
use std::time::Duration;

use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use super::Common;
use crate::bench::{Figures, Load, Run, Server};
use crate::cli::values;
use crate::client::{Cause, Failure, Root};
use crate::server::raise_descriptor_limit;

#[derive(Args)]
pub struct Bench {
    /// The loads to run [default: nearly all]
    loads: Vec<Load>,
    /// How long each is measured, at most
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = values::duration)]
    duration: Duration,
    /// Read from this server, such as another node of a cluster
    #[arg(long, value_name = "URL")]
    read_url: Option<Root>,
    #[command(flatten)]
    common: Common,
}

#[derive(Serialize)]
struct Row<'a> {
    load: &'a str,
    #[serde(flatten)]
    figures: &'a Figures,
}

impl Bench {
    pub async fn run(self) -> Result<(), Failure> {
        raise_descriptor_limit();
        let server = |root: &Root| Server::new(root.folder(), self.common.token.as_deref());
        let (writing, reading) =
            (server(&self.common.url)?, server(self.read_url.as_ref().unwrap_or(&self.common.url))?);
        let loads = if self.loads.is_empty() { Load::usual().collect() } else { self.loads };
        for (number, load) in loads.iter().enumerate() {
            let name = load.name();
            let style = ProgressStyle::with_template("{spinner} {prefix}: {msg}")
                .unwrap_or_else(|_| ProgressStyle::default_spinner());
            let bar = ProgressBar::new_spinner().with_style(style).with_prefix(format!(
                "{}/{} {name}",
                number + 1,
                loads.len()
            ));
            bar.enable_steady_tick(Duration::from_millis(200));
            let run = Run::new(&writing, &reading, self.duration, bar.clone());
            let figures = unless_interrupted(run.measure(*load)).await;
            let cleaned = unless_interrupted(run.clean_up()).await;
            bar.finish_and_clear();
            let left = if cleaned.is_ok() { "" } else { "; its streams, named bench-…, are left" };
            let explain = |failure: Failure| Failure::new(failure.cause, format!("{name}: {failure}{left}"));
            let figures = figures.map_err(explain)?;
            if self.common.json {
                writeln!(
                    io::stdout(),
                    "{}",
                    serde_json::to_string(&Row { load: &name, figures: &figures }).map_err(io::Error::from)?
                )?;
            } else {
                if number == 0 {
                    print_row("load", Figures::HEADINGS.map(String::from))?;
                }
                print_row(&name, figures.columns())?;
            }
            cleaned.map_err(explain)?;
        }
        Ok(())
    }
}

async fn unless_interrupted<T>(work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    tokio::select! {
        outcome = work => outcome,
        Ok(()) = tokio::signal::ctrl_c() => Err(Failure::new(Cause::Other, "interrupted")),
    }
}

fn print_row(name: &str, columns: [String; 6]) -> io::Result<()> {
    writeln!(io::stdout(), "{name:21}{}", columns.map(|column| format!("{column:>11}")).concat())
}
