//! Tests of the declarations, on records that use every feature. Tests of resources use these records too.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{
    Field, LazyBox, Record,
    Shape::{self, Map, Number, Switch, Text},
    Tagged, kinds, record,
};
use crate::model::{Alert, Check, FeatureLevel, FieldPath, Invalid, Secret, Silence, invalid_field};

record! {
    pub struct Job {
        name: String => Field::INTERNAL.required();
        ..spec: Tagged<JobSpec>;
        /// How often to try again
        retries: u8 = 1 => Number(0, 5).at("retries", "retries").only_if(|kind: JobKind| kind != JobKind::Sleep);
    }
    key_order = &["name", "type", "retries", "token"];
}

kinds! {
    pub enum JobSpec {
        /// Calls a URL
        Web(WebSpec) = "web" since V1,
        /// Runs a query
        Sql(SqlSpec) = "sql" since V1,
        /// Does nothing
        Sleep(SleepSpec) = "sleep" since V2,
    }
    /// What to do
    pub enum JobKind as "job type" at "type";
}

record! {
    pub struct WebSpec {
        /// How to log in
        login: Option<Login> => Shape::record::<Login>().at("login", "web.login");
        /// The requests
        steps: Vec<Step> => Shape::records::<Step>(2).at("step", "web.steps");
        ..shared: LazyBox<Shared>;
    }
}

record! {
    pub struct SqlSpec {
        /// The query
        query as "sql_query": String => Text(16).at("query", "sql.query").required();
        ..shared: LazyBox<Shared>;
    }
}

record! {
    pub struct SleepSpec {}
}

record! {
    pub struct Shared {
        /// A token
        token: Secret => Text(16).at("token", "token").secret();
    }
}

record! {
    pub struct Login {
        /// Where to log in
        token_url: String => Text(64).at("", "tokenUrl").url().required();
        /// The password
        client_secret: Secret => Text(16).at("", "clientSecret").secret();
    }
}

record! {
    pub struct Step {
        /// The path to request
        url: String => Text(8).at("", "url").required();
        /// Headers of the request
        headers: BTreeMap<String, Secret> => Map(2).at("", "headers").sensitive();
        /// A login for this step alone
        login: Option<Login> => Shape::record::<Login>().at("", "login");
        /// Runs it even after a failure
        always: bool => Switch.at("", "always").since(FeatureLevel::V2);
    }
}

/// A job with a secret at every depth.
pub fn nested_job() -> Job {
    job(json!({
        "type": "web",
        "token": "top",
        "login": { "token_url": "https://me:pw@id.test/", "client_secret": "nested" },
        "steps": [
            { "url": "/a" },
            { "url": "/b", "headers": { "Key": "listed" }, "login": { "token_url": "x", "client_secret": "deep" } },
        ],
    }))
}

fn job(mut fields: Value) -> Job {
    fields["name"] = "job".into();
    serde_json::from_value(fields).unwrap()
}

fn field(key: &str) -> &'static Field {
    Job::fields().iter().find(|field| field.key == key).unwrap()
}

fn validate(job: &Job) -> Result<(), Invalid> {
    job.validate_fields(job.spec.kind().word())
}

#[test]
fn fields_are_listed_in_key_order_with_their_kinds() {
    let listed: Vec<_> = Job::fields().iter().map(|field| format!("{} {}", field.key, field.kinds.join(","))).collect();
    assert_eq!(
        listed,
        ["name ", "type ", "retries web,sql", "token web,sql", "login web", "steps web", "sql_query sql"]
    );
    assert_eq!([field("type").help, JobKind::Sql.info().summary], ["What to do", "Runs a query"]);
}

#[test]
fn keys_are_read_in_any_order_and_written_in_one() {
    let text = r#"{"sql_query":"select","token":"t","retries":2,"type":"sql","name":"job"}"#;
    let job: Job = serde_json::from_str(text).unwrap();
    let JobSpec::Sql(sql) = &*job.spec else { panic!("{job:?}") };
    assert_eq!([sql.query.as_str(), sql.shared.token.expose()], ["select", "t"]);
    assert_eq!(validate(&job), Ok(()));
    assert_eq!(
        serde_json::to_string(&job).unwrap(),
        r#"{"name":"job","type":"sql","retries":2,"token":"t","sql_query":"select"}"#
    );
}

#[test]
fn an_option_of_another_kind_is_kept_hidden_and_refused() {
    let text = r#"{"name":"job","type":"sleep","token":"hunter2"}"#;
    let mut sleep: Job = serde_json::from_str(text).unwrap();
    assert_eq!(serde_json::to_string(&sleep).unwrap(), text);
    assert_eq!(sleep.secrets(), ["hunter2"]);
    assert!(!format!("{sleep:?}").contains("hunter2"));
    assert_eq!(validate(&sleep).unwrap_err().fields(), [FieldPath::from("token")]);

    assert!(sleep.set(field("sql_query"), json!([])).is_err());
    sleep.set(field("token"), Value::Null).unwrap();
    assert_eq!(sleep, job(json!({ "type": "sleep", "sql_query": "" })));
    assert_eq!(validate(&sleep), Ok(()));
}

#[test]
fn secrets_are_found_and_redacted_at_any_depth() {
    let job = nested_job();
    assert_eq!(job.secrets(), ["top", "nested", "listed", "deep"]);
    assert_eq!(
        field("login").redact(job.get("login")),
        json!({ "token_url": "https://***@id.test/", "client_secret": "***" })
    );
    assert_eq!(
        field("steps").redact(job.get("steps"))[1],
        json!({ "url": "/b", "headers": { "Key": "***" }, "login": { "token_url": "x", "client_secret": "***" } })
    );
}

#[test]
fn a_nested_secret_of_the_wrong_type_is_not_quoted() {
    let steps = json!([{ "url": "/a", "headers": { "Key": 123456 } }]);
    let error = Job::default().set(field("steps"), steps).unwrap_err();
    assert_eq!(error.to_string(), "`steps[0].headers` must be text");
}

#[test]
fn errors_name_nested_fields_by_key_or_by_resource_path() {
    let step = json!({ "url": "/a" });
    for (steps, by_key, by_path) in [
        (json!([step, { "url": "/too-long" }]), "`steps[1].url` has 9 bytes; the limit is 8", "web.steps[1].url has"),
        (json!([step, step, step]), "`steps` has 3 entries; the limit is 2", "web.steps has"),
        (
            json!([{ "url": "/a", "login": { "token_url": "" } }]),
            "`steps[0].login.token_url` is required",
            "web.steps[0].login.tokenUrl is",
        ),
    ] {
        let error = validate(&job(json!({ "type": "web", "steps": steps }))).unwrap_err();
        assert_eq!(error.to_string(), by_key);
        let reworded = Job::reword(error, |field| Some(field.path.into())).to_string();
        assert!(reworded.starts_with(by_path), "{reworded}");
    }
}

#[test]
fn an_error_of_a_nested_record_gets_the_path_of_its_parent() {
    let step = FieldPath::from("steps").index(1);
    let error = invalid_field!("{always} needs {url}", always, url).within(&step).context("job");
    assert_eq!(error.to_string(), "job: `steps[1].always` needs `steps[1].url`");
    assert_eq!(error.fields(), [step.key("always"), step.key("url")]);
}

#[test]
fn a_new_kind_or_a_new_nested_option_raises_the_level() {
    assert_eq!(nested_job().level(), FeatureLevel::V1);
    assert_eq!(job(json!({ "type": "sleep" })).level(), FeatureLevel::V2);
    assert_eq!(job(json!({ "type": "web", "steps": [{ "url": "/a", "always": true }] })).level(), FeatureLevel::V2);
}

#[test]
fn null_restores_the_default_of_every_field() {
    fn reset_all<T: Record + PartialEq + std::fmt::Debug>(mut record: T) {
        for field in T::fields() {
            record.set(field, Value::Null).unwrap();
        }
        assert_eq!(record, T::default());
    }
    reset_all(nested_job());
    reset_all(Check::example());
    reset_all(Alert::default());
    reset_all(Silence::default());
}
