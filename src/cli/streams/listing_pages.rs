//! Going through the pages of a listing, of streams or of subscriptions.

use reqwest::Url;
use serde_json::Value;

use super::Common;
use crate::client::{Cause, Client, Failure};

pub struct Pages<'a> {
    pub client: Client,
    url: Url,
    /// The member of a page that has its entries.
    key: &'a str,
    prefix: &'a str,
    after: Option<String>,
}

impl<'a> Pages<'a> {
    pub fn new(common: &Common, path: &str, key: &'a str, prefix: &'a str) -> Result<Self, Failure> {
        common.connect(path).map(|(client, url)| Self { client, url, key, prefix, after: Some(String::new()) })
    }

    pub async fn next(&mut self) -> Result<Option<Vec<Value>>, Failure> {
        let Some(after) = self.after.take() else { return Ok(None) };
        let query = [("prefix", self.prefix), ("after", &after), ("limit", "1000")];
        let reply = self.client.send(self.client.get(&self.url, &query)).await?;
        let lacking = || {
            let (key, url) = (self.key, &self.url);
            Failure::new(
                Cause::Other,
                format!("the server lists no {key} at {url}; check --url, in which even a final / is a path"),
            )
        };
        if matches!(reply.status.as_u16(), 404 | 405 | 501) {
            return Err(lacking());
        }
        let mut page: Value = serde_json::from_slice(&reply.ok()?.body).map_err(|_| lacking())?;
        let entries = std::mem::take(page.get_mut(self.key).and_then(Value::as_array_mut).ok_or_else(lacking)?);
        self.after = page["next"].as_str().filter(|next| *next != after).map(String::from);
        Ok(Some(entries))
    }
}
