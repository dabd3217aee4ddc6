//! SSE responses, as a parser of somebody else's making reads them.

use eventsource_stream::{Event, Eventsource};
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use reqwest::Response;
use reqwest::header::HeaderMap;
use serde_json::Value;

pub struct Events {
    pub headers: HeaderMap,
    events: BoxStream<'static, Event>,
}

/// A control event, and the data event before it if there was one.
#[derive(Debug)]
pub struct Batch {
    pub data: Option<String>,
    pub next: String,
    pub cursor: Option<u64>,
    pub up_to_date: bool,
    pub closed: bool,
    pub reaches_until: bool,
}

impl Events {
    pub fn new(response: Response) -> Self {
        assert_eq!(response.status(), 200);
        Self {
            headers: response.headers().clone(),
            events: response.bytes_stream().eventsource().map(Result::unwrap).boxed(),
        }
    }

    /// None at the end of the response.
    pub async fn batch(&mut self) -> Option<Batch> {
        let (mut event, mut data) = (self.events.next().await?, None);
        if event.event == "data" {
            data = Some(event.data);
            event = self.events.next().await.expect("a control event follows every data event");
        }
        assert_eq!(event.event, "control");
        let control: Value = serde_json::from_str(&event.data).unwrap();
        assert_eq!(control["streamNextOffset"], event.id);
        Some(Batch {
            data,
            next: event.id,
            cursor: control["streamCursor"].as_str().map(|cursor| cursor.parse().unwrap()),
            up_to_date: control["upToDate"] == true,
            closed: control["streamClosed"] == true,
            reaches_until: control["untilReached"] == true,
        })
    }

    /// The next batch that has data.
    pub async fn data(&mut self) -> String {
        loop {
            if let Some(data) = self.batch().await.expect("the response ended").data {
                return data;
            }
        }
    }

    pub async fn rest(&mut self) -> Vec<Batch> {
        let mut batches = Vec::new();
        while let Some(batch) = self.batch().await {
            batches.push(batch);
        }
        batches
    }
}
