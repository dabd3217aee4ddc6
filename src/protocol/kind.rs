//! What a stream's bytes stand for. It is fixed at creation, in an attribute.

use std::collections::BTreeMap;

/// What the server's own features note about a stream.
pub type Attributes = BTreeMap<Box<str>, Box<str>>;

const KEY: &str = "kind";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    #[default]
    Stream,
    /// A stream that only its uploader extends, up to a declared size.
    Upload,
    /// The log of a mutable resource, in a form that is not for clients.
    Document,
}

impl Kind {
    /// The attribute with a document's own type, since its log is plain bytes.
    pub const DOCUMENT_TYPE: &str = "content-type";

    pub fn of(attributes: &Attributes) -> Self {
        let Some(stored) = attributes.get(KEY) else { return Self::Stream };
        [Self::Upload, Self::Document].into_iter().find(|kind| kind.as_str() == &**stored).unwrap_or_default()
    }

    /// The attributes of a new resource of this kind.
    pub fn with<const COUNT: usize>(self, further: [(&str, &str); COUNT]) -> Attributes {
        [(KEY, self.as_str())].into_iter().chain(further).map(|(key, value)| (key.into(), value.into())).collect()
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Stream => "stream",
            Self::Upload => "upload",
            Self::Document => "document",
        }
    }

    /// What to tell somebody who took it for another kind.
    pub fn advice(self) -> &'static str {
        match self {
            Self::Stream => "this name is a stream, which only grows; use another name, or delete it first",
            Self::Upload => "this name is a resumable upload, which only its uploader's PUT extends",
            Self::Document => {
                "this name is a Braid document, which has versions and no offsets; GET it, or PUT its new content"
            }
        }
    }
}
