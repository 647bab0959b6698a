//! The rules for a check that the bounds of single fields cannot express, apart from those of each type.

use super::Check;
use crate::model::{DownWhen, Host, Invalid, Item, Record, invalid, invalid_field, validate_labels, validate_name};

pub(super) fn validate(check: &Check) -> Result<(), Invalid> {
    validate_name("check id", &check.id).map_err(|error| error.about("id"))?;
    validate_name("check name", &check.name).map_err(|error| error.about("name"))?;
    check.validate_fields(check.kind_name())?;
    check.validate_target()?;
    check.parsed_resolvers()?;
    check.spec.tls().validate(check.warn_days())?;
    check.spec.check_type().validate(check)?;
    validate_addresses(check)?;
    validate_timing(check)?;
    validate_locations(check)?;
    validate_metadata(check)?;
    validate_names("check name", "depends_on", &check.depends_on)?;
    validate_names("alert name", "alert_ids", &check.alert_ids)?;
    validate_names("alert name", "suppress_alert_ids", &check.suppress_alert_ids)
}

fn validate_addresses(check: &Check) -> Result<(), Invalid> {
    let has_port = check.options.address_port > 0;
    if check.parsed_addresses()?.is_empty() {
        return if has_port {
            Err(invalid_field!("{address_port} needs {addresses}", address_port, addresses))
        } else {
            Ok(())
        };
    }
    if has_port && check.target_host_and_port().is_none() {
        return Err(invalid_field!("{address_port} needs a target that has a port", address_port));
    }
    if !check.options.each_address {
        return Err(invalid_field!("{addresses} needs {each_address}", addresses, each_address));
    }
    if !matches!(check.contacted_host(), Some(Host::Name(_))) {
        return Err(invalid_field!("{addresses} needs a target that has a host name", addresses));
    }
    Ok(())
}

fn validate_timing(check: &Check) -> Result<(), Invalid> {
    let timeout = check.timeout;
    if check.options.degraded_latency >= timeout {
        return Err(invalid_field!("{degraded_latency} must be less than the timeout of {timeout}", degraded_latency));
    }
    Ok(())
}

fn validate_locations(check: &Check) -> Result<(), Invalid> {
    if check.down_when != DownWhen::Any && check.locations.is_empty() {
        return Err(invalid_field!("{down_when} needs {locations}", down_when, locations));
    }
    for (index, location) in check.locations.iter().enumerate() {
        if check.locations[index + 1..].contains(location) {
            return Err(invalid!("the location {location} is named twice").about("locations"));
        }
    }
    Ok(())
}

/// Checks the labels, the annotations, and the name on the public status page.
fn validate_metadata(check: &Check) -> Result<(), Invalid> {
    validate_labels(&check.labels).map_err(|error| error.about("labels"))?;
    validate_name("display name", check.public_name()).map_err(|error| error.about("display_name"))?;
    if check.public && check.display_name.trim().is_empty() && check.name.contains("://") {
        return Err(invalid_field!(
            "its name is a URL, which the public page would show; give it a {display_name}",
            display_name
        ));
    }
    validate_names("annotation's name", "annotations", check.annotations.keys())
}

fn validate_names<'a>(
    what: &str,
    key: &'static str,
    names: impl IntoIterator<Item = &'a String>,
) -> Result<(), Invalid> {
    names.into_iter().try_for_each(|name| validate_name(what, name)).map_err(|error| error.about(key))
}
