//! What differs between the forms of checks, alerts, silences and pages.

use super::{
    check_path,
    form::{Control, Inputs, Texts},
    group_controls::{self, GROUPS, GroupControls},
};
use crate::{
    engine::{editing::Editable, verdict::NodeResult},
    model::{
        Alert, AlertKind, Check, CheckKind, Invalid, Page, Record, Silence, namespace_of, options::KindInfo,
        text::abbreviated_list,
    },
    os::random,
    resources::ApiSpec,
    web::{
        Service,
        caller::{Caller, Precondition, SaveError},
        listing::Query,
    },
};

/// How many names of checks the form of a page suggests.
const MAX_SUGGESTED_CHECKS: usize = 1000;

/// What the last press of a button has led to.
pub enum Outcome {
    None,
    Failed(String),
    Probed(Box<NodeResult>),
    Sent,
}

/// What differs between the forms of the kinds of item.
pub trait FormItem: Editable + ApiSpec {
    const KINDS: &'static [KindInfo];
    /// The page that lists them.
    const LIST_PATH: &'static str;

    /// An item of the type that `kind` names, or of the most usual one.
    fn new_of_kind(kind: Option<&str>) -> Result<Self, Invalid>;

    /// Fills in what a new form suggests. `prefix` is the caller's namespace with a slash, or empty.
    fn suggest(&self, texts: &mut Texts, prefix: &str, query: &Query);

    /// Where to go once it is saved.
    fn path_after_saving(_name: &str) -> String {
        Self::LIST_PATH.into()
    }

    fn try_label(&self) -> Option<&'static str> {
        None
    }

    fn try_out(
        self,
        _caller: &Caller<impl Service>,
        _name: &str,
        _expected: Precondition,
    ) -> impl Future<Output = Result<Outcome, SaveError>> + Send {
        async { Ok(Outcome::None) }
    }

    /// Changes the help or the controls that its options get from their declarations.
    fn adapt_inputs(&self, _inputs: &mut Inputs, _caller: &Caller<impl Service>, _error: Option<&Invalid>) {}

    /// An error as its form shows it.
    fn describe_error(error: Invalid) -> String {
        Self::with_labels(error).to_string()
    }

    /// Turns the controls that [`Self::adapt_inputs`] has put in back into the texts of their options.
    fn read_own_controls(_texts: &mut Texts) {}

    /// The path that the job of a push check calls.
    fn job_path(&self) -> Option<String> {
        None
    }

    /// A sentence about what is left to do once it has replaced `before`.
    fn advice_after_saving(&self, _before: &Self, _caller: &Caller<impl Service>) -> Option<String> {
        None
    }

    /// A sentence about what is left to do once it is removed.
    fn advice_after_removal(&self, _caller: &Caller<impl Service>) -> Option<String> {
        None
    }
}

impl FormItem for Check {
    const KINDS: &'static [KindInfo] = CheckKind::INFO;
    const LIST_PATH: &'static str = "";

    fn new_of_kind(kind: Option<&str>) -> Result<Self, Invalid> {
        Ok(Self::new(String::new(), String::new(), kind.map_or(Ok(CheckKind::Http), str::parse)?, String::new()))
    }

    fn suggest(&self, texts: &mut Texts, prefix: &str, _: &Query) {
        texts.set("name", prefix);
        if !self.kind().is_probed() {
            texts.set("push_token", random::text::<18>());
            texts.set("interval", "1h");
        }
    }

    fn path_after_saving(name: &str) -> String {
        check_path(name)
    }

    fn try_label(&self) -> Option<&'static str> {
        self.kind().is_probed().then_some("Try it")
    }

    async fn try_out(
        self,
        caller: &Caller<impl Service>,
        name: &str,
        expected: Precondition,
    ) -> Result<Outcome, SaveError> {
        Ok(Outcome::Probed(caller.try_check(self, name, expected).await?.into()))
    }

    fn adapt_inputs(&self, inputs: &mut Inputs, _: &Caller<impl Service>, _: Option<&Invalid>) {
        if let Some((input, form)) =
            inputs.first.iter_mut().find(|it| it.key == "target").zip(self.kind().target_form())
        {
            input.help = format!("What to probe: {}", form.describe());
        }
    }

    fn job_path(&self) -> Option<String> {
        self.push_path()
    }

    fn advice_after_saving(&self, before: &Self, caller: &Caller<impl Service>) -> Option<String> {
        let pages =
            caller.pages_without(self).ok().filter(|pages| self.public && !before.public && !pages.is_empty())?;
        Some(format!("To show it on the page {}, add it to that page's groups.", abbreviated_list(&pages)))
    }

    fn advice_after_removal(&self, caller: &Caller<impl Service>) -> Option<String> {
        let pages = caller.pages_naming(self).ok().filter(|pages| !pages.is_empty())?;
        Some(format!("Remove it from the page {} too, where it now counts as unknown.", abbreviated_list(&pages)))
    }
}

impl FormItem for Alert {
    const KINDS: &'static [KindInfo] = AlertKind::INFO;
    const LIST_PATH: &'static str = "alerts";

    fn new_of_kind(kind: Option<&str>) -> Result<Self, Invalid> {
        Ok(Self::new(String::new(), String::new(), kind.map_or(Ok(AlertKind::Smtp), str::parse)?))
    }

    /// An alert that is attached to nothing would stay silent.
    fn suggest(&self, texts: &mut Texts, prefix: &str, _: &Query) {
        texts.set("name", prefix);
        texts.set("default", "true");
    }

    fn try_label(&self) -> Option<&'static str> {
        Some("Send a test")
    }

    async fn try_out(
        self,
        caller: &Caller<impl Service>,
        name: &str,
        expected: Precondition,
    ) -> Result<Outcome, SaveError> {
        caller.try_alert(self, name, expected).await.map(|()| Outcome::Sent)
    }
}

impl FormItem for Silence {
    const KINDS: &'static [KindInfo] = &[];
    const LIST_PATH: &'static str = "silences";

    fn new_of_kind(_: Option<&str>) -> Result<Self, Invalid> {
        Ok(Self::default())
    }

    /// A silence for one check lies in that check's namespace, where its team sees it.
    fn suggest(&self, texts: &mut Texts, prefix: &str, query: &Query) {
        let prefix = namespace_of(query.text("check")).map_or(prefix.to_owned(), |namespace| format!("{namespace}/"));
        texts.set("name", format!("{prefix}silence-{}", &random::uuid()[..6]));
        texts.set("namespace_only", if prefix.is_empty() { "" } else { "true" });
        texts.set("checks", query.text("check"));
        texts.set("ends", "1h");
    }
}

impl FormItem for Page {
    const KINDS: &'static [KindInfo] = &[];
    const LIST_PATH: &'static str = "status-pages";

    fn new_of_kind(_: Option<&str>) -> Result<Self, Invalid> {
        Ok(Self::default())
    }

    fn suggest(&self, texts: &mut Texts, prefix: &str, _: &Query) {
        texts.set("name", prefix);
    }

    fn adapt_inputs(&self, inputs: &mut Inputs, caller: &Caller<impl Service>, error: Option<&Invalid>) {
        if let Some(input) = inputs.first.iter_mut().find(|input| input.key == GROUPS) {
            let checks = caller.listed_checks().unwrap_or_default();
            let names = checks.iter().take(MAX_SUGGESTED_CHECKS).map(|listed| listed.check.name.clone());
            let error = error.filter(|_| input.is_invalid);
            input.control = Control::Groups(GroupControls::new(&input.text, names.collect(), error));
        }
    }

    fn describe_error(error: Invalid) -> String {
        Self::with_labels(group_controls::with_positions(error)).to_string()
    }

    fn read_own_controls(texts: &mut Texts) {
        group_controls::read(texts);
    }
}
