//! The rules for the steps and the variables of a flow.

use url::Url;

use super::{
    Step, Variables,
    variables::{BUILT_IN, MAX_NAME_LENGTH, is_name},
};
use crate::model::{FieldPath, HttpSpec, Invalid, Record, Statuses, invalid_field, text::did_you_mean, validate_name};

/// The options of a check that describe its one request. In a flow, each step has its own.
const SINGLE_REQUEST_KEYS: [&str; 8] =
    ["method", "body", "body_match", "body_lacks", "body_regex", "expect_json", "expect_headers", "expect_body"];
/// Stands for a value that only a run has. It is valid as text, as a number and as a URL.
const SAMPLE: &str = "1";

pub fn validate(spec: &HttpSpec, target: &Url) -> Result<(), Invalid> {
    let steps = &spec.options.steps;
    if steps.is_empty() {
        if !spec.options.variables.is_empty() {
            return Err(invalid_field!("{variables} needs {steps}", variables, steps));
        }
        return Ok(());
    }
    refuse_single_request_options(spec)?;
    for name in spec.options.variables.keys() {
        validate_variable_name("variables", name)?;
    }
    let real = Variables::new(spec, SAMPLE, SAMPLE);
    let mut samples = Variables::new(spec, SAMPLE, SAMPLE);
    for name in spec.options.variables.keys() {
        samples.set(name, SAMPLE.into());
    }
    validate_steps(spec, target, samples)?;
    // An error may quote a value, and the real values are secret. So this error is replaced by one that names only the
    // field.
    validate_steps(spec, target, real).map_err(|error| match error.fields().first() {
        Some(path) => {
            invalid_field!("{field} cannot hold the value of one of the {variables}", field = path, variables)
        }
        None => invalid_field!("a step cannot hold the value of one of the {variables}", variables),
    })
}

/// Prepares each step in turn.
fn validate_steps(spec: &HttpSpec, target: &Url, mut variables: Variables) -> Result<(), Invalid> {
    let steps = &spec.options.steps;
    if let Some(name) = spec.request.headers.values().find_map(|value| variables.first_missing(value.expose())) {
        return Err(undefined("headers", name, steps, &variables));
    }
    let shared = spec.shared_by_steps(&variables)?;
    for (index, step) in steps.iter().enumerate() {
        let path = FieldPath::from("steps").index(index);
        validate_step(spec, index, &variables).map_err(|error| error.within(&path))?;
        step.prepare(&shared, target, &variables).map_err(|error| error.within(&path))?;
        for name in step.capture.keys() {
            variables.set(name, SAMPLE.into());
        }
    }
    Ok(())
}

fn refuse_single_request_options(spec: &HttpSpec) -> Result<(), Invalid> {
    let is_set = |key: &&str| spec.get(key) != HttpSpec::defaults().get(key);
    // A new check spells out the default status.
    let expects_status = ![Statuses::default(), Statuses::only(200)].contains(&spec.expect_status);
    match SINGLE_REQUEST_KEYS.into_iter().find(is_set).or(expects_status.then_some("expect_status")) {
        Some(key) => Err(invalid_field!("{field} has no effect with {steps}; set it on a step", field = key, steps)),
        None => Ok(()),
    }
}

/// Checks the names that the step at `index` has, uses and captures.
fn validate_step(spec: &HttpSpec, index: usize, variables: &Variables) -> Result<(), Invalid> {
    let steps = &spec.options.steps;
    let step = &steps[index];
    let label = step.label(index);
    validate_name("name", &label).map_err(|error| invalid_field!("{name}: {error}", name))?;
    if steps[..index].iter().enumerate().any(|(index, earlier)| earlier.label(index) == label) {
        return Err(invalid_field!("{name}: an earlier step is named {label} too", name));
    }
    for name in step.capture.keys() {
        validate_variable_name("capture", name)?;
        if spec.options.variables.contains_key(name) {
            return Err(invalid_field!("{capture}: the check has a variable {name} already", capture));
        }
    }
    match step.missing_variable(variables) {
        Some((key, name)) => Err(undefined(key, name, steps, variables)),
        None => Ok(()),
    }
}

/// A typo may have put a value into the name, so an invalid name is not quoted.
fn validate_variable_name(key: &'static str, name: &str) -> Result<(), Invalid> {
    if !is_name(name) {
        return Err(invalid_field!(
            "{field}: a name starts with a letter or _, and has up to {MAX_NAME_LENGTH} letters, digits, _, - and .",
            field = key
        ));
    }
    if BUILT_IN.contains(&name) {
        return Err(invalid_field!("{field}: $({name}) is built in; choose another name", field = key));
    }
    Ok(())
}

/// The error for the use of a variable that has no value at that point.
fn undefined(key: &'static str, name: &str, steps: &[Step], variables: &Variables) -> Invalid {
    if let Some(index) = steps.iter().position(|step| step.capture.contains_key(name)) {
        let step = steps[index].label(index);
        return invalid_field!("{field} uses $({name}) before step {step} has captured it", field = key);
    }
    let mut hint = did_you_mean(name, variables.names());
    if hint.is_empty() {
        hint = format!("; define it, capture it in an earlier step, or write $$({name}) for that text");
    }
    invalid_field!("{field} uses the unknown variable $({name}){hint}", field = key)
}
