//! What is on the screen, and what each key does to it.

use std::sync::Arc;

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::{
    action::{Action, ActionResult},
    form::{Form, Input},
    snapshot::{CheckDetail, Snapshot},
    tabs::Tab,
};
use crate::{
    engine::state::Mutation,
    model::{Alert, AlertKind, Check, CheckKind, Silence},
};

#[derive(Default)]
pub struct App {
    pub snapshot: Arc<Snapshot>,
    pub tab: Tab,
    pub search: Input,
    /// The places in the picture of what the search finds.
    pub matches: Vec<usize>,
    /// A place in `listed`, like `first_visible`.
    pub selected: usize,
    pub first_visible: usize,
    pub page_size: usize,
    pub mode: Mode,
    /// The id of the check that is shown in full.
    pub focus: Option<String>,
    pub detail: CheckDetail,
    pub detail_scroll: u16,
    pub message: Option<Result<String, String>>,
    pub should_quit: bool,
}

#[derive(Default)]
pub enum Mode {
    #[default]
    Browsing,
    Searching,
    Editing(Form),
    Confirming(String, Action),
}

impl App {
    /// The selection follows its item, so that a key never acts on one that has slid into its place.
    pub fn set_snapshot(&mut self, picture: Arc<Snapshot>) {
        let chosen = self.selected_item().map(|(id, _)| id);
        self.snapshot = picture;
        self.matches = self.tab.search(&self.snapshot, &self.search.text());
        let moved =
            self.matches.iter().position(|at| Some(self.tab.id_and_name(&self.snapshot, *at).0) == chosen.as_deref());
        self.select(moved.unwrap_or(self.selected));
    }

    pub fn finish_action(&mut self, outcome: ActionResult) {
        self.message = match outcome {
            ActionResult::Done(what) => Some(Ok(what)),
            ActionResult::Failed(why) => Some(Err(why)),
            ActionResult::Form(form) if matches!(self.mode, Mode::Editing(_)) => form.error.map(Err),
            ActionResult::Form(form) => {
                self.mode = Mode::Editing(form);
                None
            }
        };
    }

    pub fn handle_key(&mut self, key: KeyEvent) -> Option<Action> {
        self.should_quit = key.code == KeyCode::Char('c') && key.modifiers.contains(KeyModifiers::CONTROL);
        self.message = None;
        let errand = match (std::mem::take(&mut self.mode), key.code) {
            (Mode::Browsing, _) => self.browse(key.code),
            (Mode::Confirming(_, errand), KeyCode::Char('y' | 'Y')) => Some(errand),
            (Mode::Editing(form), KeyCode::Enter) => Some(Action::Save(form)),
            (Mode::Confirming(..), _) | (Mode::Editing(_), KeyCode::Esc) | (Mode::Searching, KeyCode::Enter) => None,
            (Mode::Searching, KeyCode::Esc | KeyCode::Down | KeyCode::Up) => self.browse(key.code),
            (Mode::Editing(mut form), _) => {
                form.handle_key(key);
                self.enter(Mode::Editing(form))
            }
            (Mode::Searching, _) => {
                self.search.handle_key(key);
                self.reset_matches();
                self.enter(Mode::Searching)
            }
        };
        errand.inspect(|_| self.message = Some(Ok("working…".into())))
    }

    fn browse(&mut self, key: KeyCode) -> Option<Action> {
        let page = self.page_size.max(1) as isize;
        match key {
            KeyCode::Char('q') => self.should_quit = true,
            KeyCode::Down | KeyCode::Char('j') => self.scroll(1),
            KeyCode::Up | KeyCode::Char('k') => self.scroll(-1),
            KeyCode::PageDown => self.scroll(page),
            KeyCode::PageUp => self.scroll(-page),
            KeyCode::End | KeyCode::Char('G') => self.scroll(isize::MAX),
            KeyCode::Home | KeyCode::Char('g') => self.scroll(isize::MIN),
            KeyCode::Esc | KeyCode::Enter | KeyCode::Backspace if self.focus.is_some() => self.focus = None,
            KeyCode::Esc => self.switch_tab(self.tab as usize),
            KeyCode::Tab | KeyCode::Right => self.switch_tab(self.tab as usize + 1),
            KeyCode::BackTab | KeyCode::Left => self.switch_tab(self.tab as usize + Tab::ALL.len() - 1),
            KeyCode::Char(digit @ '1'..='4') => self.switch_tab(digit as usize - '1' as usize),
            KeyCode::Char('/') => (self.mode, self.focus) = (Mode::Searching, None),
            KeyCode::Enter if self.tab == Tab::Checks => {
                (self.focus, self.detail, self.detail_scroll) = (self.selected_item().map(|(id, _)| id), None, 0);
            }
            KeyCode::Char('a') => return self.enter(Mode::Editing(self.blank_form()?)),
            KeyCode::Char(letter) => return self.act_on_selected(letter),
            _ => {}
        }
        None
    }

    fn act_on_selected(&mut self, letter: char) -> Option<Action> {
        let (id, name) = self.selected_item().filter(|(id, _)| self.focus.as_ref().is_none_or(|focus| focus == id))?;
        let (at, remove) = (self.matches[self.selected], |removal| Action::Remove(Box::new(removal)));
        let (question, errand) = match (self.tab, letter) {
            (Tab::Checks, 'e') => return Some(Action::EditCheck(id)),
            (Tab::Alerts, 'e') => return Some(Action::EditAlert(id)),
            (Tab::Checks, 's') => {
                // A comma would part the name in two.
                return self
                    .enter(Mode::Editing(silence_form().with("checks", if name.contains(',') { id } else { name })));
            }
            (Tab::Checks, 'p') => return Some(Action::SetCheckDisabled(id, !self.snapshot.checks[at].disabled)),
            (Tab::Alerts, 'p') => return Some(Action::SetAlertDisabled(id, !self.snapshot.alerts[at].disabled)),
            (Tab::Checks, 't') => (format!("Send a made-up outage of {name} to its alerts?"), Action::TestCheck(id)),
            (Tab::Alerts, 't') => (format!("Send a test message through {name}?"), Action::TestAlert(id)),
            (Tab::Checks, 'd') => (format!("Remove {name} and its history?"), remove(Mutation::RemoveCheck(id))),
            (Tab::Alerts, 'd') => (format!("Remove {name}?"), remove(Mutation::RemoveAlert(id))),
            (Tab::Silences, 'd') => (format!("End {name}?"), remove(Mutation::RemoveSilence(id))),
            _ => return None,
        };
        self.enter(Mode::Confirming(question, errand))
    }

    fn blank_form(&self) -> Option<Form> {
        match self.tab {
            Tab::Checks => Some(Form::of(&Check::default(), CheckKind::WORDS)),
            Tab::Alerts => Some(Form::of(&Alert::new(String::new(), String::new(), AlertKind::Smtp), AlertKind::WORDS)),
            Tab::Silences => Some(silence_form()),
            Tab::Peers => None,
        }
    }

    /// Its id and its name.
    fn selected_item(&self) -> Option<(String, String)> {
        let (id, name) = self.tab.id_and_name(&self.snapshot, *self.matches.get(self.selected)?);
        Some((id.into(), name.into()))
    }

    fn enter(&mut self, mode: Mode) -> Option<Action> {
        self.mode = mode;
        None
    }

    fn switch_tab(&mut self, tab: usize) {
        (self.tab, self.search, self.focus) = (Tab::ALL[tab % Tab::ALL.len()], Input::default(), None);
        self.reset_matches();
    }

    fn reset_matches(&mut self) {
        (self.matches, self.selected) = (self.tab.search(&self.snapshot, &self.search.text()), 0);
    }

    fn scroll(&mut self, lines: isize) {
        match self.focus {
            Some(_) => self.detail_scroll = self.detail_scroll.saturating_add_signed(lines.clamp(-9999, 9999) as i16),
            None => self.select(self.selected.saturating_add_signed(lines)),
        }
    }

    fn select(&mut self, at: usize) {
        self.selected = at.min(self.matches.len().saturating_sub(1));
    }
}

fn silence_form() -> Form {
    Form::of(&Silence::default(), &[]).with("ends", "1h".into())
}
