//! Whether a token's scopes cover a subscription.
//!
//! A final `**` differs between the two: the pattern `a/**` takes in the stream `a`, and the scope does not.

use super::spec::Spec;
use super::state::State;
use super::subscription::Subscription;
use crate::access::Permission;
use crate::http::{Caller, Problem};
use crate::protocol::Name;

/// The caller must always cover the streams that the subscription was created with. Otherwise, unlinking every stream
/// would open the subscription to any token.
pub async fn may(caller: &Caller<'_>, permission: Permission, subscription: &Subscription) -> Result<(), Problem> {
    let may_on = |name: &Name| caller.may(permission, name).is_ok();
    let is_covered = |state: &State| match may_cover(caller, permission, &subscription.origin.spec) {
        Ok(true) if !subscription.origin.is_strictly_below => state.links.keys().all(may_on),
        outcome => outcome.is_ok() && state.explicit().all(may_on),
    };
    // The refusal must not say what the subscription covers.
    let refusal =
        || caller.too_narrow(format!("the token's {permission} scopes do not cover all of the subscription's streams"));
    subscription.inspect(is_covered).await?.then_some(()).ok_or_else(refusal)
}

/// Says whether the scopes fall short by just the streams that a final `**` matches with no segment.
pub fn may_cover(caller: &Caller<'_>, permission: Permission, spec: &Spec) -> Result<bool, Problem> {
    spec.streams.iter().try_for_each(|name| caller.may(permission, name))?;
    let Some(pattern) = spec.pattern.as_ref().map(Name::as_str) else { return Ok(false) };
    match caller.may_on_pattern(permission, pattern) {
        Err(_) if pattern.ends_with("/**") => {
            caller.may_on_pattern(permission, &format!("{pattern}/*"))?;
            Ok(caller.may_on_pattern(permission, pattern.trim_end_matches("/**")).is_err())
        }
        outcome => outcome.map(|()| false),
    }
}
