//! Finding where the last lines of a stream start, by reading backwards in steps.

use reqwest::{Method, Url};

use crate::client::{Cause, Client, Failure};
use crate::protocol::{Offset, Start};

const STEP_BYTES: &str = "65536";

/// As for `tail`, a line break at the very end starts no further line.
pub async fn start_of_last_lines(client: &Client, url: &Url, count: u64) -> Result<String, Failure> {
    let described = client.send(client.request(Method::HEAD, url)).await?.ok()?;
    if described.holds_json() || count == 0 {
        return client.start_of(url, &[("last", &count.to_string())]).await;
    }
    let no_stream = || Failure::new(Cause::Conflict, "that is no stream, so it has no last lines");
    let mut end = described.header("stream-next-offset").ok_or_else(no_stream)?.to_owned();
    let (mut left, mut is_at_tail) = (count as usize, true);
    loop {
        let start = client.start_of(url, &[("last", STEP_BYTES), ("before", &end)]).await?;
        let step = read_range(client, url, &start, &end).await?;
        let searched = &step[..step.len().saturating_sub(std::mem::take(&mut is_at_tail).into())];
        if let Some(line_break) = memchr::memrchr_iter(b'\n', searched).nth(left - 1) {
            // `last` moves on to a whole character, which would skip the start of a line that is not UTF-8.
            let bytes = (step.len() - line_break).to_string();
            let at_break = client.start_of(url, &[("last", &bytes), ("before", &end)]).await?;
            // The offset after it has another id if a fork branches off there. A page gives that, but may end too late.
            let page = client.page(client.get(url, &[("offset", at_break.as_str()), ("limit", "1")])).await?;
            let next = page.header("stream-next-offset").unwrap_or_default();
            let (Ok(Start::At(at_break)), Ok(Start::At(next))) = (at_break.parse(), next.parse()) else {
                return Err(no_stream());
            };
            return Ok(Offset { position: at_break.position.saturating_add(1), ..next }.to_string());
        }
        if step.is_empty() {
            return Ok(start);
        }
        (left, end) = (left - memchr::memchr_iter(b'\n', searched).count(), start);
    }
}

async fn read_range(client: &Client, url: &Url, start: &str, end: &str) -> Result<Vec<u8>, Failure> {
    let (mut bytes, mut offset) = (Vec::new(), start.to_owned());
    while offset.as_str() < end {
        let page = client.page(client.get(url, &[("offset", offset.as_str()), ("until", end)])).await?;
        bytes.extend_from_slice(&page.body);
        let next = page.header("stream-next-offset").filter(|next| **next > *offset);
        offset = next.ok_or(Failure::new(Cause::Other, "the server's page leads nowhere"))?.into();
    }
    Ok(bytes)
}
