//! The chain of log objects: finding its head, fencing its writer, and adding to it.
//!
//! A writer creates the objects one after another, each only if it is absent, and stops for good when one is not its own.
//! A new server therefore stops it by creating the object that it would write next. That fence is empty, and is never
//! deleted, since an old server can be paused or idle for any length of time before it tries that number.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::client::Client;
use super::error::BucketError;
use super::format::{self, FORMAT_KEY, Folder, Header};

/// How often a start looks again because a running server has moved on meanwhile.
const MAX_ATTEMPTS: usize = 12;
/// The most fences that are placed ahead of a busy writer.
const MAX_LEAD: u64 = 64;
/// No series of interrupted starts leaves this many numbers open after the head.
const MAX_OPEN_NUMBERS: u64 = 100_000;
const FENCES_AT_ONCE: usize = 16;

/// The size of each log object, by its number.
pub struct Chain(pub BTreeMap<u64, u64>);

impl Chain {
    pub async fn list(client: &Client) -> Result<Self, BucketError> {
        client.list(Folder::Log).await.map(Self)
    }

    /// The number of the last object that is no fence, or zero.
    pub fn head(&self) -> u64 {
        self.0.iter().rfind(|(_, size)| **size > 0).map_or(0, |(number, _)| *number)
    }

    fn last(&self) -> u64 {
        self.0.last_key_value().map_or(0, |(number, _)| *number)
    }

    pub fn next(&self) -> u64 {
        self.last().saturating_add(1)
    }

    pub async fn read(&self, client: &Client, number: u64) -> Result<(Header, Bytes), BucketError> {
        let size = self.0.get(&number).copied().unwrap_or(0);
        format::decode_log_object(number, &client.get(&Folder::Log.key(number), None, size).await?)
    }

    /// Returns `None` if the bucket holds no store yet.
    pub async fn read_head(&self, client: &Client) -> Result<Option<Header>, BucketError> {
        match self.head() {
            0 => Ok(None),
            number => Ok(Some(self.read(client, number).await?.0)),
        }
    }
}

/// Returns whether the prefix has been used by a server before.
pub async fn check_format(client: &Client) -> Result<bool, BucketError> {
    match client.get(FORMAT_KEY, None, 0).await {
        Err(BucketError::Missing(_)) => Ok(false),
        text => format::check_format_text(&text?).map(|()| true),
    }
}

/// Marks the prefix as the server's if it is not yet, and makes sure that fences work there.
pub async fn check_conditions(client: &Client, is_marked: bool) -> Result<(), BucketError> {
    let text = format::format_text();
    if !is_marked && !client.create(FORMAT_KEY, vec![text.clone()]).await? {
        check_format(client).await?;
    }
    if client.honours_conditions(FORMAT_KEY, text).await? {
        return Ok(());
    }
    Err(BucketError::Unusable(
        "it ignores conditional writes (If-None-Match), so two servers could overwrite each other; use a store that supports them".into(),
    ))
}

/// Reads the head of a chain whose writer may be running, and may delete an object that has just been listed.
pub async fn find_head(client: &Client) -> Result<(Chain, Option<Header>), BucketError> {
    let mut attempts = 1;
    loop {
        let chain = Chain::list(client).await?;
        match chain.read_head(client).await {
            Err(BucketError::Missing(_)) if attempts < MAX_ATTEMPTS => attempts += 1,
            head => return Ok((chain, head?)),
        }
    }
}

/// Stops every earlier writer, and returns the chain as that has left it. A busy writer is as fast as this one, and
/// would always take the next number first. So each further attempt places its fences further ahead.
pub async fn fence(client: &Client, mut chain: Chain) -> Result<Chain, BucketError> {
    let mut lead = 1;
    for _ in 0..MAX_ATTEMPTS {
        let (head, last) = (chain.head(), chain.last());
        if last - head > MAX_OPEN_NUMBERS {
            return Err(BucketError::damaged(&Folder::Log.key(last), "the objects before it are missing"));
        }
        // One goes after the last in any case, where the first object of an interrupted start may be about to arrive.
        let is_open = |number: &u64| !chain.0.contains_key(number);
        let open: Vec<u64> = (head + 1..=chain.next().max(head.saturating_add(lead))).filter(is_open).collect();
        let place = |number| async move { client.create(&Folder::Log.key(number), Vec::new()).await.map(drop) };
        stream::iter(open).map(place).buffer_unordered(FENCES_AT_ONCE).try_collect::<()>().await?;
        chain = Chain::list(client).await?;
        let fences = chain.0.range(chain.head() + 1..).count() as u64;
        if fences > 0 && fences == chain.last() - chain.head() {
            return Ok(chain);
        }
        lead = MAX_LEAD.min(4 * lead);
    }
    Err(BucketError::Unusable("another server writes to it too fast to be stopped; stop that one first".into()))
}

/// The one who adds to the chain.
pub struct Writer {
    pub next: u64,
    /// That of the last object.
    pub header: Header,
}

impl Writer {
    /// Writes a run's first object, right after the fences.
    pub async fn begin(client: &Client, fenced: &Chain, header: Header) -> Result<Self, BucketError> {
        let (number, mut writer) = (fenced.next(), Self { next: fenced.next(), header: header.clone() });
        let object = format::encode_log_object(number, &header, Bytes::new())?;
        writer.append(client, header, object).await?;
        // During a long pause, another server may have used this number and deleted the object again.
        if Chain::list(client).await?.last() == number { Ok(writer) } else { Err(BucketError::Fenced) }
    }

    /// `object` must have been encoded for the next number, with this header.
    pub async fn append(&mut self, client: &Client, header: Header, object: Vec<Bytes>) -> Result<(), BucketError> {
        if !client.create(&Folder::Log.key(self.next), object).await? {
            return Err(BucketError::Fenced);
        }
        (self.next, self.header) = (self.next + 1, header);
        Ok(())
    }
}
